// Package device is the only place where a pool touches storage: files, block
// devices and NBD exports all stand behind Device.
package device

import "errors"

// ErrUnreachable means that the store under a device does not answer. It says
// nothing about the bytes there.
var ErrUnreachable = errors.New("unreachable")

// Device is a fixed range of bytes with a volatile write cache. Its methods
// may be called concurrently, except Close and Resize with themselves.
type Device interface {
	// ReadAt fills all of p or fails.
	ReadAt(p []byte, off int64) error
	// ReadOnce is ReadAt for bytes that will not be wanted again. Whole pages of
	// an AlignedBuffer are read past the page cache, unless they are there already.
	ReadOnce(p []byte, off int64) error
	// TryReadAt fills all of p if that needs no waiting for storage, and
	// reports whether it did.
	TryReadAt(p []byte, off int64) bool
	// Cached reports whether reads go through the kernel's page cache. If
	// not, Prefetch and Evict do nothing.
	Cached() bool
	// Prefetch starts reading a range into the cache, and does not wait for it.
	Prefetch(off, length int64)
	// Evict makes the next read of a range come from storage.
	Evict(off, length int64)
	// WriteAt writes all of p or fails. The bytes may be lost, in any order
	// and by the 512-byte sector, until a later Sync succeeds.
	WriteAt(p []byte, off int64) error
	// Sync makes durable every write that returned before the call. After a
	// failure those writes must be taken as lost, whatever later calls say.
	Sync() error
	// Writeback starts writing a range to storage and does not wait for it.
	Writeback(off, length int64)
	// Reserve sets storage aside so that writes to the range cannot run out of
	// space. It changes no byte, and does nothing where it is not supported.
	Reserve(off, length int64) error
	// Discard gives a range's storage back and leaves its content undefined.
	// It does nothing where it is not supported.
	Discard(off, length int64) error
	// HostFreeBytes is the free space of the file system that the device is a file in, if it is one.
	HostFreeBytes() (bytes int64, known bool)
	// Stat says what has become of a file or block device since it was opened, and whether
	// a path still leads to it. It reads nothing from the device.
	Stat(path string) (s Stat, known bool)
	// Size is the number of bytes that the device holds now.
	Size() (int64, error)
	// Resize sets a file's length. A device whose size is decided elsewhere
	// stays as it is, and fails only if it is smaller than size.
	Resize(size int64) error
	Close() error
}
