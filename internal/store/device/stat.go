package device

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// Stat is what the kernel knows of an open file or block device.
type Stat struct {
	Block     bool
	SizeBytes int64
	// ModifiedNanos is when a file was last written to, by anyone.
	ModifiedNanos int64
	// Overwrites counts the times that the device was found without the owner's last mark.
	// Package owner sets it, also for a device of which the kernel knows nothing.
	Overwrites uint64
	// AtPath says that the path asked about leads to this very storage.
	AtPath bool
	// The rest is set only if it does not. Usurped says that the path leads to something else.
	Usurped bool
	// Deleted says that a file has no name left, and so ends when it is closed.
	Deleted bool
	// MovedTo is a path that does lead to the storage, if one is known.
	MovedTo string
}

// Stat leaves knownSize alone. Otherwise, once a file had been truncated, writes to its far
// label area would fail, and the pool could not move what is left of the data.
func (f *file) Stat(path string) (s Stat, known bool) {
	err := f.use(func() (err error) {
		var open, named unix.Stat_t
		if err := unix.Fstat(f.fd, &open); err != nil {
			return err
		}
		s = Stat{Block: f.block, SizeBytes: open.Size, ModifiedNanos: open.Mtim.Nano()}
		if f.block {
			s.ModifiedNanos = 0
			if s.SizeBytes, err = unix.Seek(f.fd, 0, io.SeekEnd); err != nil {
				return err
			}
		}
		err = unix.Stat(path, &named)
		if err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ENOTDIR) && !errors.Is(err, unix.ELOOP) {
			s.AtPath = true // as far as can be told
			return nil
		}
		if s.AtPath = err == nil && isSameStorage(&open, &named); !s.AtPath {
			s.Usurped, s.MovedTo = err == nil, f.presentName()
			s.Deleted = !f.block && (open.Nlink == 0 || isDeletionPending(s.MovedTo))
		}
		return nil
	})
	return s, err == nil
}

// presentName returns the path by which the kernel knows the open file, or "" if that path
// does not lead to it.
func (f *file) presentName() string {
	descriptor := fmt.Sprint("/proc/self/fd/", f.fd)
	if name, err := os.Readlink(descriptor); err == nil && sameStorage(name, descriptor) {
		return name
	}
	return ""
}

// isDeletionPending recognises the names that NFS and FUSE give to a deleted file that is still open.
func isDeletionPending(path string) bool {
	name := filepath.Base(path)
	return strings.HasPrefix(name, ".nfs") || strings.HasPrefix(name, ".fuse_hidden")
}

// Stat knows nothing of an export, which is checked whenever it is connected to.
func (*remote) Stat(string) (s Stat, known bool) { return s, false }
