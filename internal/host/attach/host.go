package attach

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// devices returns the names of the nbd devices in numerical order.
func (h Host) devices() []string {
	entries, _ := os.ReadDir(h.SysBlock)
	var names []string
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), "nbd") {
			names = append(names, entry.Name())
		}
	}
	slices.SortStableFunc(names, func(a, b string) int { return cmp.Compare(len(a), len(b)) })
	return names
}

func (h Host) attribute(name, attribute string) string {
	text, _ := os.ReadFile(filepath.Join(h.SysBlock, name, attribute))
	return strings.TrimSpace(string(text))
}

// connector returns the id of the process that connected a device, or "" if it is free.
func (h Host) connector(name string) string { return h.attribute(name, "pid") }

func (h Host) tool(name string) string {
	for _, dir := range filepath.SplitList(h.Path) {
		if path, err := exec.LookPath(filepath.Join(dir, name)); err == nil && filepath.IsAbs(path) {
			return path
		}
	}
	return ""
}

func (h Host) run(ctx context.Context, name string, arguments ...string) error {
	command := exec.CommandContext(ctx, h.tool(name), arguments...)
	command.WaitDelay = time.Second // without netlink, nbd-client leaves a daemon that may hold the pipe
	if output, err := command.CombinedOutput(); err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return fmt.Errorf("%s failed (%w): %s", name, err, strings.TrimSpace(string(output)))
	}
	return nil
}

// lock keeps two commands from picking the same free device.
func (h Host) lock() (unlock func(), err error) {
	if err := os.MkdirAll(h.Records, 0o700); err != nil {
		return nil, err
	}
	dir, err := os.Open(h.Records)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX); err != nil {
		dir.Close()
		return nil, fmt.Errorf("locking %s: %w", h.Records, err)
	}
	return func() { dir.Close() }, nil
}
