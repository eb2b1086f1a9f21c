package probe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"dedupvol/internal/store/awake"
	"dedupvol/internal/store/device"
)

const (
	blkidTimeout = time.Minute

	// The exit statuses of blkid.
	blkidFoundNothing = 2
	blkidFoundSeveral = 8
)

// findBlkid returns "" if it is not installed. It is often off a user's path.
func findBlkid() string {
	for _, name := range []string{"blkid", "/usr/sbin/blkid", "/sbin/blkid"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	return ""
}

// askBlkid returns what blkid makes of a device, or "".
func askBlkid(path string, e ends) (string, error) {
	blkid := findBlkid()
	if blkid == "" {
		return "", nil
	}
	open := os.Open
	if device.IsURI(path) {
		open = func(string) (*os.File, error) { return e.sparseCopy() }
	}
	f, err := open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	ctx, cancel := awake.WithTimeout(context.Background(), blkidTimeout)
	defer cancel()
	command := exec.CommandContext(ctx, blkid, "-p", "-o", "export", "/proc/self/fd/0")
	command.Stdin = f
	output, err := command.Output()
	switch {
	case err == nil:
		return describeBlkid(string(output)), nil
	case command.ProcessState.ExitCode() == blkidFoundNothing:
		return "", nil
	case command.ProcessState.ExitCode() == blkidFoundSeveral:
		return "several signatures, which `wipefs` lists", nil
	}
	return "", fmt.Errorf("%s failed: %w", blkid, err)
}

func describeBlkid(output string) string {
	tags := map[string]string{}
	for line := range strings.Lines(output) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		tags[key] = value
	}
	switch {
	case tags["TYPE"] != "":
		return fmt.Sprintf("what blkid calls %s (%s)", tags["TYPE"], cmp.Or(tags["USAGE"], "other"))
	case tags["PTTYPE"] != "":
		return "a partition table of type " + tags["PTTYPE"]
	}
	return "" // an empty partition has tags too
}

// sparseCopy returns a file in memory with the size and the ends of the device,
// for a program that cannot speak NBD.
func (e ends) sparseCopy() (*os.File, error) {
	fd, err := unix.MemfdCreate("device", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("make a file in memory: %w", err)
	}
	f := os.NewFile(uintptr(fd), "device")
	_, headErr := f.WriteAt(e.head, 0)
	_, tailErr := f.WriteAt(e.tail, e.size-int64(len(e.tail)))
	if err := errors.Join(headErr, tailErr); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}
