package device

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

var errOutside = errors.New("the range lies outside the device")

// file is a regular file or a block device, read through the page cache.
type file struct {
	path      string
	fd        int
	block     bool
	gate      gate
	direct    directAccess
	knownSize atomic.Int64 // as last seen; keeps writes from extending a file
	tryFlags  int          // for a read that must not wait
	mustWait  atomic.Bool  // the file system has no RWF_NOWAIT

	// The kernel reports a writeback error to only one fdatasync. So syncs run one at a time
	// and the error is kept, or another sync could report success for the lost writes.
	syncMu  sync.Mutex
	syncErr error
}

func newFile(path string, fd int, block bool) *file {
	f := &file{path: path, fd: fd, block: block, tryFlags: unix.RWF_NOWAIT, gate: gate{empty: make(chan struct{}, 1)}}
	// A tmpfs refuses that flag, but has no disk to wait for.
	if stat := new(unix.Statfs_t); !block && unix.Fstatfs(fd, stat) == nil && stat.Type == unix.TMPFS_MAGIC {
		f.tryFlags = 0
	}
	return f
}

func rangeError(operation, path string, off, length int64, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %d bytes at offset %d of %s: %w", operation, length, off, path, err)
}

func within(off, length, size int64) bool {
	return off >= 0 && length >= 0 && length <= size-off
}

func uninterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// use runs call with the descriptor held open.
func (f *file) use(call func() error) error {
	if !f.gate.enter() {
		return fs.ErrClosed
	}
	defer f.gate.leave()
	return uninterrupted(call)
}

// change is use for a call that must stay inside the device.
func (f *file) change(operation string, off, length int64, call func() error) error {
	if !within(off, length, f.knownSize.Load()) {
		size, err := f.Size()
		if err != nil {
			return err
		}
		if !within(off, length, size) {
			return rangeError(operation, f.path, off, length, errOutside)
		}
	}
	if length == 0 {
		return nil
	}
	err := f.use(call)
	if f.block && errors.Is(err, unix.ENOSPC) {
		// Linux says the same of a write past the end of a disk that has shrunk or vanished.
		if size, sizeErr := f.Size(); sizeErr == nil && !within(off, length, size) {
			err = errOutside
		}
	}
	return rangeError(operation, f.path, off, length, err)
}

func (f *file) checkUsable() error {
	if f.block {
		if readOnly, err := unix.IoctlGetUint32(f.fd, unix.BLKROGET); err == nil && readOnly != 0 {
			return fmt.Errorf("%s is a read-only block device: a pool must be able to write to it", f.path)
		}
	}
	_, err := f.Size()
	return err
}

// transfer repeats pread or pwrite until all of p is done.
func (f *file) transfer(call func(int, []byte, int64) (int, error), p []byte, off int64) error {
	for len(p) > 0 {
		n, err := call(f.fd, p, off)
		if err != nil {
			return err
		}
		if n == 0 {
			return fmt.Errorf("%w: %w", errOutside, io.ErrUnexpectedEOF)
		}
		p, off = p[n:], off+int64(n)
	}
	return nil
}

func (f *file) ReadAt(p []byte, off int64) error {
	err := f.use(func() error { return f.transfer(unix.Pread, p, off) })
	return rangeError("read", f.path, off, int64(len(p)), err)
}

func (f *file) TryReadAt(p []byte, off int64) bool {
	// To preadv2, offset -1 means the descriptor's own position.
	if off < 0 || f.mustWait.Load() || !f.gate.enter() {
		return false
	}
	n, err := unix.Preadv2(f.fd, [][]byte{p}, off, f.tryFlags)
	f.gate.leave()
	if err != nil && errors.Is(err, errors.ErrUnsupported) {
		f.mustWait.Store(true)
	}
	return err == nil && n == len(p)
}

func (f *file) WriteAt(p []byte, off int64) error {
	return f.change("write", off, int64(len(p)), func() error { return f.write(p, off) })
}

func (f *file) Sync() error {
	f.syncMu.Lock()
	defer f.syncMu.Unlock()
	if f.syncErr == nil {
		if err := f.use(func() error { return unix.Fdatasync(f.fd) }); err != nil {
			f.syncErr = fmt.Errorf("sync %s: %w", f.path, err)
			// Linux keeps the pages that it failed to write, marked clean. The
			// next recovery must not read them and take them for durable.
			_ = f.use(func() error { return unix.Fadvise(f.fd, 0, 0, unix.FADV_DONTNEED) })
		}
	}
	return f.syncErr
}

// Writeback passes no WAIT flag, so the kernel keeps any error for the next Sync to report.
func (f *file) Writeback(off, length int64) {
	if length > 0 && f.direct.refused.Load() { // zero would mean the rest of the file
		_ = f.use(func() error { return unix.SyncFileRange(f.fd, off, length, unix.SYNC_FILE_RANGE_WRITE) })
	}
}

func ifSupported(err error) error {
	if errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}

func (f *file) Reserve(off, length int64) error {
	return f.change("reserve", off, length, func() error {
		if f.block {
			return nil
		}
		return ifSupported(unix.Fallocate(f.fd, unix.FALLOC_FL_KEEP_SIZE, off, length))
	})
}

func (f *file) Discard(off, length int64) error {
	return f.change("discard", off, length, func() error {
		if f.block {
			return ifSupported(f.discardSectors(off, length))
		}
		return ifSupported(unix.Fallocate(f.fd, unix.FALLOC_FL_KEEP_SIZE|unix.FALLOC_FL_PUNCH_HOLE, off, length))
	})
}

// discardSectors discards the sectors that lie wholly inside a range.
func (f *file) discardSectors(off, length int64) error {
	sectorBytes, err := unix.IoctlGetUint32(f.fd, unix.BLKSSZGET)
	if err != nil {
		return err
	}
	unit := int64(sectorBytes)
	start, end := (off+unit-1)/unit*unit, (off+length)/unit*unit
	if start >= end {
		return nil
	}
	span := [2]int64{start, end - start}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(f.fd), unix.BLKDISCARD, uintptr(unsafe.Pointer(&span))); errno != 0 {
		return errno
	}
	return nil
}

func (f *file) HostFreeBytes() (bytes int64, known bool) {
	var stat unix.Statfs_t
	if f.block || f.use(func() error { return unix.Fstatfs(f.fd, &stat) }) != nil {
		return 0, false
	}
	return int64(stat.Bavail) * stat.Frsize, stat.Blocks > 0
}

func (f *file) Size() (int64, error) {
	var size int64
	err := f.use(func() (err error) {
		size, err = unix.Seek(f.fd, 0, io.SeekEnd)
		return err
	})
	if err != nil {
		return 0, fmt.Errorf("find the size of %s: %w", f.path, err)
	}
	f.knownSize.Store(size)
	return size, nil
}

// Resize makes a file's new length durable before it returns.
func (f *file) Resize(size int64) error {
	if f.block {
		return checkHolds(f, f.path, size)
	}
	if err := f.use(func() error { return unix.Ftruncate(f.fd, size) }); err != nil {
		return fmt.Errorf("resize %s to %d bytes: %w", f.path, size, err)
	}
	f.knownSize.Store(size)
	return f.Sync()
}

// checkHolds is Resize for a device whose size is decided elsewhere.
func checkHolds(d Device, path string, size int64) error {
	actual, err := d.Size()
	if err == nil && actual < size {
		return fmt.Errorf("%s holds %d bytes, not %d: enlarge it where it is provided, then try again", path, actual, size)
	}
	return err
}

func (f *file) Close() error {
	err := fs.ErrClosed
	if f.gate.shut() {
		// Unlock first: a child process between fork and exec shares the descriptor and its lock.
		_ = unix.Flock(f.fd, unix.LOCK_UN)
		err = errors.Join(f.direct.close(), unix.Close(f.fd))
	}
	if err != nil {
		return fmt.Errorf("close %s: %w", f.path, err)
	}
	return nil
}
