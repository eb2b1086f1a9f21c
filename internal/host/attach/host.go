package attach

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"dedupvol/internal/store/awake"
)

const (
	sectorBytes = 512
	// settleTimeout bounds the wait for the kernel to show a device's new state.
	settleTimeout = 10 * time.Second
	// resendInterval is the most that a request which went out on a dead socket
	// waits after the device has a new one. The kernel looks only when the
	// request's timer ends, and logs a line each time.
	resendInterval = 3 * time.Second
	// usualRequestTimer is the driver's own, which the next user of a device expects.
	usualRequestTimer = 30 * time.Second
	// sendTimeout ends a connection whose server takes no more input. Nothing else
	// interrupts the kernel's send, and even a disconnect has to wait for it.
	sendTimeout = 10 * time.Second
	// kernelGrace lets the keeper give up first. The kernel's own limit is for when
	// there is no keeper.
	kernelGrace = 15 * time.Second
)

// Host is the machine's nbd driver and its tools.
type Host struct {
	SysBlock string // where the kernel lists block devices
	Dev      string // where their nodes are
	Run      string // where state is kept until the next boot
	Path     string // the directories to look for tools in
	UID      int

	mountTable  string // the kernel's list of this process's mounts
	driver      driver
	startKeeper func(context.Context, Host, record) error
}

// ThisHost returns the real machine. Its tools are often off the user's path.
func ThisHost(path string) Host {
	return Host{"/sys/block", "/dev", "/run", path + ":/usr/sbin:/sbin:/usr/bin:/bin", os.Geteuid(), "/proc/self/mountinfo", netlinkDriver{}, spawnKeeper}
}

func (h Host) hasDriver() bool {
	return len(h.devices()) > 0 || exists(filepath.Join(h.SysBlock, "../module/nbd"))
}

func (h Host) hasSystemd() bool { return exists(filepath.Join(h.Run, "systemd/system")) }

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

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

// connector returns the id of the thread that connected a device, or "" if it is free.
func (h Host) connector(name string) string { return h.attribute(name, "pid") }

func (h Host) sizeBytes(name string) int64 {
	sectors, _ := strconv.ParseInt(h.attribute(name, "size"), 10, 64)
	return sectors * sectorBytes
}

// setRequestTimer may fail, which only makes a pause longer.
func (h Host) setRequestTimer(name string, d time.Duration) {
	_ = os.WriteFile(filepath.Join(h.SysBlock, name, "queue/io_timeout"), fmt.Append(nil, d.Milliseconds()), 0o600)
}

func (h Host) tool(name string) string {
	for _, dir := range filepath.SplitList(h.Path) {
		if path, err := exec.LookPath(filepath.Join(dir, name)); err == nil && filepath.IsAbs(path) {
			return path
		}
	}
	return ""
}

// run returns a tool's standard output, also when it fails.
func (h Host) run(ctx context.Context, name string, arguments ...string) (string, error) {
	path := h.tool(name)
	if path == "" {
		return "", fmt.Errorf("%s is not installed", name)
	}
	command := exec.CommandContext(ctx, path, arguments...)
	var complaint bytes.Buffer
	command.Stderr = &complaint
	output, err := command.Output()
	if err != nil {
		err = fmt.Errorf("%s failed (%w): %s", name, err, bytes.TrimSpace(complaint.Bytes()))
	}
	return strings.TrimSpace(string(output)), err
}

// settle polls until done, and fails if that takes longer than limit.
func settle(ctx context.Context, limit time.Duration, done func() bool) error {
	ctx, cancel := awake.WithTimeout(ctx, limit)
	defer cancel()
	for !done() {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		time.Sleep(10 * time.Millisecond)
	}
	return nil
}

// within stops waiting for I/O after limit. The I/O itself cannot be stopped, and
// ends when its device is disconnected.
func within(ctx context.Context, limit time.Duration, io func() error) error {
	ctx, cancel := awake.WithTimeout(ctx, limit)
	defer cancel()
	done := make(chan error, 1)
	go func() { done <- io() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
