package image

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"dedupvol/internal/fault"
	"dedupvol/internal/host/hostpath"

	"golang.org/x/sys/unix"
)

// Output is a place that a disk is copied to. It gets Begin, and then the disk's data
// and zeroes in ascending order.
type Output interface {
	Begin(sizeBytes int64) error
	// Data must not keep p.
	Data(p []byte, off int64) error
	Zeroes(off, length int64) error
	// Commit finishes the copy and makes it durable.
	Commit() error
	// Close undoes an unfinished copy, where that can be done.
	Close() error
}

// Create opens a file, a block device or a named pipe for a raw image. A file
// appears, or is replaced, only at Commit.
func Create(path string) (Output, error) {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		if err := checkMeantAsNewFile(path); err != nil {
			return nil, err
		}
		return createFile(path, 0o600)
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, fmt.Errorf("%s is a directory: name a file in it", path)
	case info.Mode().IsRegular():
		if path, err = filepath.EvalSymlinks(path); err != nil {
			return nil, err
		}
		return createFile(path, info.Mode().Perm())
	case info.Mode().Type() == fs.ModeDevice:
		f, err := os.OpenFile(path, os.O_WRONLY|os.O_EXCL, 0)
		if errors.Is(err, unix.EBUSY) {
			return nil, fmt.Errorf("%s is mounted or otherwise in use: release it first", path)
		}
		return blockOutput{fileOutput{f}}, err
	}
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	return &streamOutput{w: f, close: f.Close}, err
}

// checkMeantAsNewFile refuses a path that does not exist only because something
// else is absent. A file in its place would not be where the user looks for it.
func checkMeantAsNewFile(path string) error {
	if target, err := os.Readlink(path); err == nil {
		return fmt.Errorf("%s is a link to %s, which does not exist: name the file itself", path, target)
	}
	if full, err := filepath.Abs(path); err == nil && strings.HasPrefix(full, "/dev/") && !strings.HasPrefix(full, "/dev/shm/") {
		return fmt.Errorf("there is no device %s: `lsblk` lists the block devices", path)
	}
	return nil
}

// NewStream writes a raw image to w. If that is an empty file, holes are kept.
func NewStream(w io.Writer) Output {
	if f, ok := w.(*os.File); ok {
		info, statErr := f.Stat()
		flags, flagsErr := unix.FcntlInt(f.Fd(), unix.F_GETFL, 0)
		if statErr == nil && flagsErr == nil && info.Mode().IsRegular() && info.Size() == 0 && flags&unix.O_APPEND == 0 {
			return borrowedFile{fileOutput{f}}
		}
	}
	return &streamOutput{w: w, close: func() error { return nil }}
}

// fileOutput fills an empty file, in which what is not written is a hole.
type fileOutput struct{ *os.File }

func (o fileOutput) Begin(size int64) error { return o.Truncate(size) }
func (fileOutput) Zeroes(_, _ int64) error  { return nil }
func (o fileOutput) Commit() error          { return o.Sync() }

func (o fileOutput) Data(p []byte, off int64) error {
	_, err := o.WriteAt(p, off)
	return err
}

// borrowedFile is standard output, which others may go on writing to.
type borrowedFile struct{ fileOutput }

func (borrowedFile) Close() error { return nil }

// Begin leaves the size for Commit, so that a copy cut short is a short file.
func (o borrowedFile) Begin(size int64) error {
	_, err := o.Seek(size, io.SeekStart)
	return err
}

func (o borrowedFile) Commit() error {
	size, err := o.Seek(0, io.SeekCurrent)
	if err != nil {
		return err
	}
	return errors.Join(o.Truncate(size), o.Sync())
}

// newFile gets its name only when it is complete, so not even kill -9 leaves half a file.
// Where the file system has no nameless files, it has a hidden name until then.
type newFile struct {
	fileOutput
	path, hidden string
	named        bool
}

func createFile(path string, mode fs.FileMode) (Output, error) {
	dir, _ := filepath.Split(path)
	o := &newFile{path: path, hidden: dir + ".dedupvol-export-" + rand.Text()}
	fd, err := unix.Open(dir+".", unix.O_WRONLY|unix.O_TMPFILE|unix.O_CLOEXEC, 0o600)
	if err != nil {
		fd, err = unix.Open(o.hidden, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
		o.named = true
	}
	if err != nil {
		return nil, fmt.Errorf("creating %s: %w; its directory must exist and be writable", path, err)
	}
	o.File = os.NewFile(uintptr(fd), path)
	_ = o.Chmod(mode) // some file systems have no modes
	return o, nil
}

func (o *newFile) Commit() error {
	if err := o.Sync(); err != nil {
		return err
	}
	if !o.named {
		self := fmt.Sprintf("/proc/self/fd/%d", o.Fd())
		if err := unix.Linkat(unix.AT_FDCWD, self, unix.AT_FDCWD, o.hidden, unix.AT_SYMLINK_FOLLOW); err != nil {
			return fmt.Errorf("naming %s: %w", o.path, err)
		}
	}
	if err := os.Rename(o.hidden, o.path); err != nil {
		return err
	}
	parent, _ := filepath.Split(o.path)
	return hostpath.Sync(parent + ".")
}

func (o *newFile) Close() error {
	os.Remove(o.hidden)
	return o.File.Close()
}

type blockOutput struct{ fileOutput }

func (o blockOutput) Begin(size int64) error {
	room, err := o.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	return CheckRoom(o.Name(), room, size)
}

func (o blockOutput) Zeroes(off, length int64) error {
	// A block device accepts a hole punch only if the range will then read as zeroes.
	for _, mode := range []uint32{unix.FALLOC_FL_PUNCH_HOLE, unix.FALLOC_FL_ZERO_RANGE} {
		if unix.Fallocate(int(o.Fd()), mode|unix.FALLOC_FL_KEEP_SIZE, off, length) == nil {
			return nil
		}
	}
	return writeZeroes(io.NewOffsetWriter(o, off), make([]byte, min(length, chunkBytes)), length)
}

// CheckRoom refuses a target that is smaller than the disk to be copied to it.
func CheckRoom(target string, room, size int64) error {
	if room < size {
		return fmt.Errorf("%s is too small: it holds %s (%d bytes) and the disk needs %s (%d bytes), so grow it first",
			target, fault.Size(room), room, fault.Size(size), size)
	}
	return nil
}

type streamOutput struct {
	w      io.Writer
	close  func() error
	zeroes []byte
}

func (o *streamOutput) Begin(int64) error {
	o.zeroes = make([]byte, chunkBytes)
	return nil
}

func (o *streamOutput) Data(p []byte, _ int64) error {
	_, err := o.w.Write(p)
	return err
}

func (o *streamOutput) Zeroes(_, length int64) error { return writeZeroes(o.w, o.zeroes, length) }
func (o *streamOutput) Close() error                 { return o.close() }

// Commit syncs a disk or file, whose write errors would otherwise never be seen.
func (o *streamOutput) Commit() error {
	if f, ok := o.w.(*os.File); ok {
		if info, err := f.Stat(); err == nil && isStorage(info.Mode()) {
			return f.Sync()
		}
	}
	return nil
}

func writeZeroes(w io.Writer, zeroes []byte, length int64) error {
	for length > 0 {
		n, err := w.Write(zeroes[:min(length, int64(len(zeroes)))])
		if err != nil {
			return err
		}
		length -= int64(n)
	}
	return nil
}
