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
		err = lockFile(path, fd)
	} else {
		err = explainLock(path, fd, lockAgainstQEMU(fd))
		dropCache(fd, 0, 0) // another host may have written to the device
	}
	if err != nil {
		return -1, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

// outwait retries for a moment while try fails with busy. A closed device can stay locked
// that long, since a child process shares the descriptor between its fork and its exec.
func outwait(busy unix.Errno, try func() error) error {
	err := try()
	for pause := time.Millisecond; errors.Is(err, busy) && pause < 100*time.Millisecond; pause *= 2 {
		time.Sleep(pause)
		err = try()
	}
	return err
}

// lockFile takes the lock that other pools look for, and those that QEMU does.
func lockFile(path string, fd int) error {
	err := unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB)
	if err == nil {
		err = lockAgainstQEMU(fd)
	}
	return explainLock(path, fd, err)
}

// QEMU holds a read lock on one byte of an image for each permission that it
// uses, and on another for each that it denies to others.
const (
	qemuUses   = 100
	qemuDenies = 200

	qemuRead   = 0
	qemuWrite  = 1
	qemuResize = 3
)

// lockAgainstQEMU takes the byte-range locks that QEMU takes on an image that it writes.
// It fails if anyone else has such a lock, which flock does not see. It locks first and
// checks afterwards, so of two processes that race, at least one sees the other.
func lockAgainstQEMU(fd int) error {
	for _, at := range []int64{qemuUses + qemuRead, qemuUses + qemuWrite, qemuUses + qemuResize, qemuDenies + qemuWrite, qemuDenies + qemuResize} {
		// If a lock is in the way, it is found below. Where the file system has
		// no such locks, QEMU cannot look for them either.
		_ = unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: at, Len: 1})
	}
	return outwait(unix.EWOULDBLOCK, func() error {
		other := unix.Flock_t{Type: unix.F_WRLCK}
		if unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &other) == nil && other.Type != unix.F_UNLCK {
			return unix.EWOULDBLOCK
		}
		return nil
	})
}

func explainLock(path string, fd int, err error) error {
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
	return unix.Stat(a, &x) == nil && unix.Stat(b, &y) == nil && isSameStorage(&x, &y)
}

func isSameStorage(x, y *unix.Stat_t) bool {
	if x.Mode&unix.S_IFMT == unix.S_IFBLK && y.Mode&unix.S_IFMT == unix.S_IFBLK {
		return x.Rdev == y.Rdev
	}
	return x.Dev == y.Dev && x.Ino == y.Ino
}

// openHere reports whether this process has path open on a descriptor other than except.
// The answer only decides how an error is worded.
func openHere(path string, except int) bool {
	descriptors, _ := filepath.Glob("/proc/self/fd/*")
	for _, descriptor := range descriptors {
		if filepath.Base(descriptor) != strconv.Itoa(except) && sameStorage(descriptor, path) {
			return true
		}
	}
	return false
}

// checkNoLoopDevice refuses a file or device that backs a loop device, since the loop driver
// takes no lock. It refuses an unmounted one too, which could be mounted at any moment.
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
