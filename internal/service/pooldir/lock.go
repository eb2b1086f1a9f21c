package pooldir

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/owner"
	"dedupvol/internal/store/statefile"
)

// ErrLocked means that another process has the pool.
var ErrLocked = errors.New("the pool is locked")

// Lock is the right to open the pool and to change its directory. The kernel
// drops it when the process ends, so it is never stale.
type Lock struct {
	Dir
	files statefile.Dir
	// running ends when the process is asked to stop. From then on the pool's
	// devices are not waited for long.
	running context.Context
	held    *os.File
	made    []string // directories made for it, innermost first
	tailErr error    // why the pool that was opened last has no tail
	// lastOwner owns the pool that was opened last, and claims the devices that join it.
	lastOwner atomic.Pointer[owner.Owner]
	keys      atomic.Pointer[crypt.Keys] // of that pool, if it is encrypted
}

// TryLock locks the directory of an existing pool, or returns ErrLocked. The end
// of ctx cuts short the waits for devices, for as long as the lock is held.
func (d Dir) TryLock(ctx context.Context) (*Lock, error) {
	// A lock file without a list means that a pool may be in the making.
	if _, err := os.Lstat(d.file(lockName)); err != nil && !d.HasPool() {
		return nil, d.errNoPool()
	}
	lock, err := d.lock(ctx)
	if err == nil && !d.HasPool() {
		lock.Release()
		return nil, d.errNoPool()
	}
	return lock, err
}

// TryClaim is TryLock for one who may make the pool. It makes the directory.
func (d Dir) TryClaim(ctx context.Context) (*Lock, error) {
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
			err = hostpath.Sync(filepath.Dir(path))
		}
	}
	if err != nil {
		return nil, fmt.Errorf("making the pool directory: %w; name another with --pool", err)
	}
	lock, err := d.lock(ctx)
	if err == nil {
		lock.made = made
	}
	return lock, err
}

func (d Dir) lock(ctx context.Context) (*Lock, error) {
	files, err := statefile.OpenDir(string(d))
	var held *os.File
	if err == nil {
		if held, err = lockFile(files); err != nil {
			files.Close()
		}
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, ErrLocked // the last holder has just removed the directory
	case errors.Is(err, unix.EWOULDBLOCK):
		return nil, d.errHeld()
	case err != nil:
		return nil, fmt.Errorf("locking the pool: %w", withRemedy(err))
	}
	files.RemoveLeftovers()
	d.removeForeignSockets()
	// The number only improves messages, and a full disk must not block the lock.
	_, _ = held.WriteAt(fmt.Appendf(nil, "%10d\n", os.Getpid()), 0)
	return &Lock{Dir: d, files: files, running: ctx, held: held}, nil
}

// lockFile opens the lock file and locks it, without waiting.
func lockFile(files statefile.Dir) (*os.File, error) {
	f, err := files.OpenRegular(lockName, os.O_RDWR|os.O_CREATE)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		f.Close()
		return nil, fmt.Errorf("%s: %w", f.Name(), err)
	}
	locked, _ := f.Stat()
	if current, _ := files.Lstat(lockName); !os.SameFile(locked, current) {
		f.Close()
		return nil, fs.ErrNotExist // the last holder has removed the file that was opened
	}
	return f, nil
}

// Holder returns the id of the process that took the lock last, or 0.
func (d Dir) Holder() int {
	text, _ := statefile.Read(string(d), lockName)
	pid, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return pid
}

// Release gives the lock up. If no pool came of it, no trace of it stays.
func (l *Lock) Release() {
	if !l.HasPool() {
		_ = l.files.Remove(lockName)
		for _, path := range l.made {
			os.Remove(path)
		}
	}
	// Closing alone would leave it to a child that is between fork and exec.
	_ = unix.Flock(int(l.held.Fd()), unix.LOCK_UN)
	l.held.Close()
	l.files.Close()
}
