package link

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"dedupvol/internal/service/pooldir"
)

// Before either side opens its pool, `dedupvol remote` sends one line:
//
//	dedupvol remote TOKEN\n
//
// So no pool is held while ssh asks for a password, and whatever else prints into the link is
// found out at once. TOKEN stands for the pool directory. Without it, a pool that was
// replicated to itself would wait for its own lock. The protocol follows, with its versions.
const (
	greetingStart    = "dedupvol remote "
	maxGreetingBytes = 200
)

var errNoGreeting = errors.New("`dedupvol remote` did not answer")

func greeting(dir pooldir.Dir) string {
	var stat syscall.Stat_t
	_ = syscall.Stat(string(dir), &stat) // opening the pool reports a directory that is missing
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	host, _ := os.Hostname() // machines that were cloned while running share a boot id
	token := sha256.Sum256(fmt.Append(boot, host, stat.Dev, stat.Ino))
	return fmt.Sprintf("%s%x\n", greetingStart, token[:8])
}

// Greet announces the pool in dir, and returns once the other side has begun to speak.
func (e Ends) Greet(ctx context.Context, dir pooldir.Dir, limit time.Duration) error {
	return e.within(ctx, limit, func() error {
		if _, err := io.WriteString(e.Out, greeting(dir)); err != nil {
			return err
		}
		raw, err := e.In.SyscallConn()
		if err != nil {
			return err
		}
		var events int16
		err = raw.Read(func(fd uintptr) bool {
			polled := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}
			_, _ = unix.Poll(polled, 0) // a failure reports no event
			events = polled[0].Revents
			return events != 0
		})
		if err == nil && events&unix.POLLIN == 0 {
			return io.EOF
		}
		return err
	})
}

// readGreeting reads byte by byte, since what follows the line is for another process.
func readGreeting(in io.Reader) (line string, err error) {
	for next := make([]byte, 1); err == nil && len(line) < maxGreetingBytes && !strings.HasSuffix(line, "\n"); {
		if _, err = io.ReadFull(in, next); err == nil {
			line += string(next)
		}
	}
	switch {
	case line == "":
		return "", errNoGreeting
	case err != nil || !strings.HasPrefix(line, greetingStart):
		return "", fmt.Errorf("the other side printed %q where `dedupvol remote` should answer: "+
			"nothing else may write to standard output there, such as a banner in a shell's start-up file", line)
	}
	return line, nil
}
