package device

// Other hosts cannot see our locks, so the owner of a device writes its mark on the device
// itself. It must read and write that mark past this host's page cache.

import (
	"errors"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// viewAlignment suits direct I/O on any sector size that a pool can use.
const viewAlignment = 4096

// View reads and writes whole, aligned pages of a device as other hosts see them. A
// failure in a view does not make the device's own writes or syncs fail.
type View interface {
	Reader
	WriteAt(p []byte, off int64) error
	// Local reports whether the device is a file on this host's own storage,
	// whose lock keeps other pools out.
	Local() bool
	// DropCache makes the device forget what it has read so far.
	DropCache()
	// Close leaves the device open.
	Close() error
}

// OpenView returns a view of an open device.
func OpenView(d Device) (View, error) {
	switch d := d.(type) {
	case *file:
		return openFileView(d)
	case *remote:
		return remoteView{plainView{d}, d}, nil
	default:
		return plainView{d}, nil
	}
}

// plainView is for a device that has no cache on this host.
type plainView struct{ device Device }

func (v plainView) ReadAt(p []byte, off int64) error { return v.device.ReadAt(p, off) }
func (plainView) Local() bool                        { return false }
func (plainView) DropCache()                         {}
func (plainView) Close() error                       { return nil }

func (v plainView) WriteAt(p []byte, off int64) error {
	if err := v.device.WriteAt(p, off); err != nil {
		return err
	}
	return v.device.Sync()
}

type remoteView struct {
	plainView
	remote *remote
}

func (v remoteView) WriteAt(p []byte, off int64) error { return v.remote.writeThrough(p, off) }

// fileView has a descriptor of its own. Linux reports a writeback error once for each open
// file, and the device's next Sync must still get it.
type fileView struct {
	handle *os.File
	local  bool
}

func openFileView(f *file) (View, error) {
	local, flags := !f.block && !onSharedFileSystem(f.fd), 0
	if !local {
		flags = unix.O_DSYNC | unix.O_DIRECT
	}
	// The path may name another file by now.
	self := fmt.Sprintf("/proc/self/fd/%d", f.fd)
	fd, err := openDescriptor(self, flags)
	if errors.Is(err, unix.EINVAL) { // the file system has no direct I/O
		fd, err = openDescriptor(self, flags&^unix.O_DIRECT)
	}
	if err != nil {
		return nil, fmt.Errorf("open %s again, as %s: %w", f.path, self, err)
	}
	return fileView{os.NewFile(uintptr(fd), f.path), local}, nil
}

// onSharedFileSystem reports whether other hosts may have the file mounted too.
// Their mounts need not honour this host's locks.
func onSharedFileSystem(fd int) bool {
	const gfs2Magic, lustreMagic, gpfsMagic = 0x01161970, 0x0bd00bd0, 0x47504653
	var stat unix.Statfs_t
	if unix.Fstatfs(fd, &stat) != nil {
		return true
	}
	switch uint32(stat.Type) {
	case unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.CEPH_SUPER_MAGIC, unix.FUSE_SUPER_MAGIC,
		unix.V9FS_MAGIC, unix.OCFS2_SUPER_MAGIC, unix.AFS_FS_MAGIC, gfs2Magic, lustreMagic, gpfsMagic:
		return true
	}
	return false
}

func alignedForView(length int) []byte {
	memory := make([]byte, length+viewAlignment)
	skip := -uintptr(unsafe.Pointer(&memory[0])) % viewAlignment
	return memory[skip:][:length]
}

func (v fileView) ReadAt(p []byte, off int64) error {
	if !v.local {
		v.forget(off, int64(len(p))) // in case the file system has no direct I/O
	}
	page := alignedForView(len(p))
	_, err := v.handle.ReadAt(page, off)
	copy(p, page)
	return err
}

func (v fileView) WriteAt(p []byte, off int64) error {
	page := alignedForView(len(p))
	copy(page, p)
	_, err := v.handle.WriteAt(page, off)
	return err
}

func (v fileView) Local() bool  { return v.local }
func (v fileView) Close() error { return v.handle.Close() }

func (v fileView) DropCache() {
	if !v.local {
		v.forget(0, 0)
	}
}

func (v fileView) forget(off, length int64) {
	if raw, err := v.handle.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { dropCache(int(fd), off, length) })
	}
}

// dropCache drops the clean pages of a range. A length of 0 means all the rest.
func dropCache(fd int, off, length int64) { _ = unix.Fadvise(fd, off, length, unix.FADV_DONTNEED) }
