package machine

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const (
	sectorBytes = 512
	// probeBytes covers the superblocks of the usual file systems, and the partition tables.
	probeBytes   = 128 << 10
	sizeInterval = 20 * time.Millisecond
)

// NumberOf returns the number of the block device whose node is at a path.
func (Linux) NumberOf(device string) (Number, error) {
	var stat unix.Stat_t
	if err := unix.Stat(device, &stat); err != nil {
		return 0, &os.PathError{Op: "stat", Path: device, Err: err}
	}
	if stat.Mode&unix.S_IFMT != unix.S_IFBLK {
		return 0, fmt.Errorf("%s is no block device", device)
	}
	return Number(stat.Rdev), nil
}

func (n Number) sysfs() string {
	return fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(uint64(n)), unix.Minor(uint64(n)))
}

// SizeOf returns a device's size in bytes. It does not open the device.
func (Linux) SizeOf(device Number) (int64, error) {
	sectors, err := readNumber(device.sysfs() + "/size")
	return sectors * sectorBytes, err
}

func readNumber(path string) (int64, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	return strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
}

// AwaitSize returns once a device has followed its volume to at least a size.
func (l Linux) AwaitSize(ctx context.Context, device Number, sizeBytes int64) error {
	for {
		if shown, err := l.SizeOf(device); err != nil || shown >= sizeBytes {
			return err
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("the volume has grown, but its device has not yet: %w", ctx.Err())
		case <-time.After(sizeInterval):
		}
	}
}

// CheckReadable reads the start of a device, past the page cache.
func (Linux) CheckReadable(device string) error {
	buffer, err := unix.Mmap(-1, 0, probeBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS) // aligned, as O_DIRECT demands
	if err != nil {
		return err
	}
	return errors.Join(withFile(device, unix.O_DIRECT, func(f *os.File) error {
		_, err := f.ReadAt(buffer, 0)
		return err
	}), unix.Munmap(buffer))
}

// SetReadOnly has the kernel refuse or allow writes to a device. A read-only mount of a device's
// node does not keep anyone from writing through it.
func (Linux) SetReadOnly(device string, readOnly bool) error {
	flag := 0
	if readOnly {
		flag = 1
	}
	return withFile(device, 0, func(f *os.File) error { return unix.IoctlSetPointerInt(int(f.Fd()), unix.BLKROSET, flag) })
}

// Flush sends the pool what the kernel still holds for a device, or for the file system that is
// mounted at a directory.
func (Linux) Flush(path string) error {
	return withFile(path, 0, func(f *os.File) error {
		if info, err := f.Stat(); err == nil && info.IsDir() {
			return unix.Syncfs(int(f.Fd()))
		}
		return f.Sync()
	})
}

func withFile(path string, flags int, use func(*os.File) error) error {
	f, err := os.OpenFile(path, os.O_RDONLY|flags, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := use(f); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}
