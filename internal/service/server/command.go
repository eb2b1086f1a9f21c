package server

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"

	"dedupvol/internal/host/attach"
	"dedupvol/internal/service/pooldir"
)

// commands is a control.Commands. Its processes outlive the server, so that they can finish their
// work with the next one. They inherit a lock on the pool directory itself, and by that the next
// server waits for them: otherwise it could report a volume as detached that is about to be attached.
type commands struct {
	dir pooldir.Dir

	mu   sync.Mutex
	lock *os.File // held from the first command until the server and all its commands have ended
}

func (c *commands) AwaitEarlier() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.lock != nil {
		return nil
	}
	dir, err := os.Open(string(c.dir))
	if err != nil {
		return err
	}
	if err := syscall.Flock(int(dir.Fd()), syscall.LOCK_EX); err != nil {
		return errors.Join(fmt.Errorf("locking %s: %w", c.dir, err), dir.Close())
	}
	c.lock = dir
	return nil
}

// Run must follow AwaitEarlier.
func (c *commands) Run(arguments ...string) ([]byte, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	words := append([]string{program}, arguments...)
	if wrapper := attach.ThisHost(os.Getenv("PATH")).OwnScope(); wrapper != nil {
		// The command always prints something, so without output systemd has failed to start it.
		if output, err := c.outputOf(append(wrapper, words...)); len(output) > 0 {
			return output, err
		}
	}
	return c.outputOf(words)
}

func (c *commands) outputOf(words []string) ([]byte, error) {
	var output, complaint bytes.Buffer
	child := exec.Command(words[0], words[1:]...)
	child.Stdout, child.Stderr, child.SysProcAttr = &output, &complaint, &syscall.SysProcAttr{Setsid: true}
	child.ExtraFiles = []*os.File{c.lock}
	child.Env = slices.DeleteFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, "NOTIFY_SOCKET=") })
	err := StartUnmarked(child)
	if err == nil {
		err = child.Wait()
	}
	if err != nil {
		err = fmt.Errorf("`%s` failed (%w): %s", strings.Join(words, " "), err, bytes.TrimSpace(complaint.Bytes()))
	}
	return output.Bytes(), err
}
