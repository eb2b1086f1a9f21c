package device

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Files are written with O_DIRECT, which takes a ninth of the processor time of a buffered
// write. Small writes are direct too, because Linux fails the next sync if a direct write
// meets a cached page that a buffered write has dirtied.

const (
	// directAlignment suits every sector size in use.
	directAlignment = 4096
	bounceBytes     = 256 << 10
)

// AlignedBuffer returns memory that can be written to a device without a copy.
func AlignedBuffer(bytes int) []byte {
	b := make([]byte, bytes+directAlignment)
	skip := -address(b) & (directAlignment - 1)
	return b[skip:][:bytes:bytes]
}

func address(p []byte) int { return int(uintptr(unsafe.Pointer(unsafe.SliceData(p)))) }

var bounces = sync.Pool{New: func() any { return (*[bounceBytes]byte)(AlignedBuffer(bounceBytes)) }}

// directAccess is a file's second descriptor, opened when it is first needed.
type directAccess struct {
	open    sync.Once
	fd      int
	opened  bool
	refused atomic.Bool // by the file system
}

// mayGoDirect reports whether a range can go past the page cache. It is called
// with the file's gate entered.
func (f *file) mayGoDirect(off int64, length int) bool {
	d := &f.direct
	d.open.Do(func() {
		var err error
		d.fd, err = openDescriptor(fmt.Sprint("/proc/self/fd/", f.fd), unix.O_DIRECT)
		d.opened = err == nil
		d.refused.Store(!d.opened)
	})
	return (off|int64(length))%directAlignment == 0 && !d.refused.Load()
}

func (f *file) ReadOnce(p []byte, off int64) error {
	pread := func(_ int, p []byte, off int64) (int, error) { return unix.Pread(f.direct.fd, p, off) }
	done := false
	_ = f.use(func() error { // ReadAt tries again, and names the failure
		done = address(p)%directAlignment == 0 && f.mayGoDirect(off, len(p)) && !f.inPageCache(off, len(p)) && f.transfer(pread, p, off) == nil
		return nil
	})
	if done {
		return nil
	}
	return f.ReadAt(p, off)
}

// write is called with the file's gate entered.
func (f *file) write(p []byte, off int64) error {
	d := &f.direct
	if f.mayGoDirect(off, len(p)) {
		err := f.writeDirect(p, off)
		if !errors.Is(err, unix.EINVAL) {
			return err
		}
		d.refused.Store(true)
	}
	if err := f.transfer(unix.Pwrite, p, off); err != nil || d.refused.Load() {
		return err
	}
	// Write the page back now, so that no later direct write finds it dirty.
	return unix.SyncFileRange(f.fd, off, int64(len(p)), unix.SYNC_FILE_RANGE_WRITE_AND_WAIT)
}

func (f *file) writeDirect(p []byte, off int64) error {
	pwrite := func(_ int, p []byte, off int64) (int, error) { return unix.Pwrite(f.direct.fd, p, off) }
	if address(p)%directAlignment == 0 {
		return f.transfer(pwrite, p, off)
	}
	bounce := bounces.Get().(*[bounceBytes]byte)
	defer bounces.Put(bounce)
	for len(p) > 0 {
		n := copy(bounce[:], p)
		if err := f.transfer(pwrite, bounce[:n], off); err != nil {
			return err
		}
		p, off = p[n:], off+int64(n)
	}
	return nil
}

// close is called once no read or write can be under way.
func (d *directAccess) close() error {
	if !d.opened {
		return nil
	}
	return unix.Close(d.fd)
}
