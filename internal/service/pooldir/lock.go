package pooldir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"dedupvol/internal/store/owner"
)

// ErrLocked means that another process has the pool.
var ErrLocked = errors.New("the pool is locked")

// Lock is the right to open the pool and to change its directory. The kernel
// drops it when the process ends, so it is never stale.
type Lock struct {
	Dir
	held *os.File
	made []string // directories made for it, innermost first
	// lastOwner owns the pool that was opened last, and claims the devices that join it.
	lastOwner atomic.Pointer[owner.Owner]
}

// TryLock locks the directory of an existing pool, or returns ErrLocked.
func (d Dir) TryLock() (*Lock, error) {
	// A lock file without a list means that a pool may be in the making.
	if _, err := os.Lstat(d.file(lockName)); err != nil && !d.HasPool() {
		return nil, d.errNoPool()
	}
	lock, err := d.lock()
	if err == nil && !d.HasPool() {
		lock.Release()
		return nil, d.errNoPool()
	}
	return lock, err
}

// TryClaim is TryLock for one who may make the pool. It makes the directory.
func (d Dir) TryClaim() (*Lock, error) {
	var made []string
	for path := string(d); ; path = filepath.Dir(path) {
		if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		made = append(made, path)
	}
	err := os.MkdirAll(filepath.Dir(string(d)), 0o755)
	if err == nil {
		err = os.MkdirAll(string(d), 0o700)
	}
	for _, path := range made {
		if err == nil {
			err = Dir(filepath.Dir(path)).sync()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("making the pool directory: %w; name another with --pool", err)
	}
	lock, err := d.lock()
	if err == nil {
		lock.made = made
	}
	return lock, err
}

func (d Dir) lock() (*Lock, error) {
	path := d.file(lockName)
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, ErrLocked // the last holder has just removed the directory
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("%w: run this as the owner of the pool, or name another with --pool", err)
	case err != nil:
		return nil, fmt.Errorf("locking the pool: %w", err)
	}
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		f.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return nil, d.errHeld()
		}
		return nil, fmt.Errorf("locking %s: %w", path, err)
	}
	locked, _ := f.Stat()
	if current, _ := os.Stat(path); !os.SameFile(locked, current) {
		f.Close()
		return nil, ErrLocked
	}
	d.handOver(f)
	d.removeForeignSockets()
	// The number only improves messages, and a full disk must not block the lock.
	_, _ = f.WriteAt(fmt.Appendf(nil, "%10d\n", os.Getpid()), 0)
	return &Lock{Dir: d, held: f}, nil
}

// Holder returns the id of the process that took the lock last, or 0.
func (d Dir) Holder() int {
	text, _ := os.ReadFile(d.file(lockName))
	pid, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return pid
}

// Release gives the lock up. If no pool came of it, no trace of it stays.
func (l *Lock) Release() {
	if !l.HasPool() {
		os.Remove(l.file(lockName))
		for _, path := range l.made {
			os.Remove(path)
		}
	}
	// Closing alone would leave it to a child that is between fork and exec.
	_ = unix.Flock(int(l.held.Fd()), unix.LOCK_UN)
	l.held.Close()
}
