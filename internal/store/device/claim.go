package device

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// ErrInUse means that a device is mounted or held by someone else.
var ErrInUse = errors.New("in use")

const givenTwice = "this process already has it open, so the same device was given twice"

func inUse(path, reason string) error {
	return fmt.Errorf("%s is %w: %s", path, ErrInUse, reason)
}

// claim opens a file or block device and keeps others from claiming it.
func claim(path string, info fs.FileInfo) (fd int, err error) {
	if info.Mode().IsRegular() {
		fd, err = openDescriptor(path, 0)
	} else {
		err = outwait(unix.EBUSY, func() error {
			fd, err = openDescriptor(path, unix.O_EXCL)
			return err
		})
	}
	switch {
	case errors.Is(err, unix.EBUSY) && openHere(path, -1):
		return -1, inUse(path, givenTwice)
	case errors.Is(err, unix.EBUSY):
		return -1, inUse(path, "it or one of its partitions is mounted, or is held by RAID, LVM, swap or another pool; release it first")
	case err != nil:
		return -1, fmt.Errorf("open %s for writing: %w", path, err)
	}
	if info.Mode().IsRegular() {
		if err := lockFile(path, fd); err != nil {
			return -1, errors.Join(err, unix.Close(fd))
		}
	}
	return fd, nil
}

// outwait retries for a moment while try fails with busy. A claim outlives its
// Close for as long as a child process stands between fork and exec.
func outwait(busy unix.Errno, try func() error) error {
	err := try()
	for pause := time.Millisecond; errors.Is(err, busy) && pause < 100*time.Millisecond; pause *= 2 {
		time.Sleep(pause)
		err = try()
	}
	return err
}

func lockFile(path string, fd int) error {
	// QEMU marks its images with byte-range locks, which flock does not see.
	ranges := unix.Flock_t{Type: unix.F_WRLCK}
	var err error = unix.EWOULDBLOCK
	if unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &ranges) != nil || ranges.Type == unix.F_UNLCK {
		err = unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB)
	}
	switch {
	case err == nil:
		return nil
	case !errors.Is(err, unix.EWOULDBLOCK):
		return fmt.Errorf("lock %s: %w", path, err)
	case openHere(path, fd):
		return inUse(path, givenTwice)
	default:
		return inUse(path, "another process has it open and locked; stop that process first")
	}
}

// sameStorage also matches two nodes of one block device.
func sameStorage(a, b string) bool {
	var x, y unix.Stat_t
	if unix.Stat(a, &x) != nil || unix.Stat(b, &y) != nil {
		return false
	}
	if x.Mode&unix.S_IFMT == unix.S_IFBLK && y.Mode&unix.S_IFMT == unix.S_IFBLK {
		return x.Rdev == y.Rdev
	}
	return x.Dev == y.Dev && x.Ino == y.Ino
}

// openHere reports whether this process has path open on a descriptor other
// than except. It only chooses the words of an error.
func openHere(path string, except int) bool {
	descriptors, _ := filepath.Glob("/proc/self/fd/*")
	for _, descriptor := range descriptors {
		if filepath.Base(descriptor) != strconv.Itoa(except) && sameStorage(descriptor, path) {
			return true
		}
	}
	return false
}

// checkNoLoopDevice refuses what backs a loop device, since the loop driver
// takes no lock. One that is not mounted counts too: it can be at any moment.
func checkNoLoopDevice(path string) error {
	loops, _ := filepath.Glob("/sys/block/loop*")
	for _, loop := range loops {
		backing, err := os.ReadFile(loop + "/loop/backing_file")
		if err == nil && sameStorage(strings.TrimSuffix(string(backing), "\n"), path) {
			node := "/dev/" + filepath.Base(loop)
			return inUse(path, fmt.Sprintf("it backs the loop device %s; unmount that and run: losetup --detach %[1]s", node))
		}
	}
	return nil
}
