// Package statefile reads and writes the small files in which the program keeps
// state outside the pool's devices.
//
// Their directory may belong to another user, as when root works on a user's pool.
// Whatever that user puts there:
//
//   - Nothing outside the directory is read, written or given away.
//   - No call blocks on a FIFO, or reads without bound.
//   - A file that root makes belongs to the directory's owner.
//
// Only users who work in their own directory have their symbolic links followed, and
// only for reading.
package statefile

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	maxBytes = 64 << 20
	// temporaryPrefix begins the name of a file until it replaces another.
	temporaryPrefix = ".unfinished-"
)

// Dir is an open directory. It stays the same one, whatever happens to its path.
type Dir struct {
	*os.Root
	// UID and GID are its owner's.
	UID, GID int
}

// OpenDir opens a directory, which the caller must close. For root it refuses a path
// on which one user's symbolic link may have led to a directory of someone else.
func OpenDir(path string) (Dir, error) {
	root, err := os.OpenRoot(path)
	if err != nil {
		return Dir{}, err
	}
	info, err := root.Stat(".")
	if err != nil {
		return Dir{}, errors.Join(err, root.Close())
	}
	d := Dir{root, int(statOf(info).Uid), int(statOf(info).Gid)}
	if os.Geteuid() == 0 {
		if err := d.checkRoute(); err != nil {
			return Dir{}, errors.Join(err, root.Close())
		}
	}
	return d, nil
}

func statOf(info fs.FileInfo) *syscall.Stat_t { return info.Sys().(*syscall.Stat_t) }

// checkRoute refuses a path that has a link in or below a part that a third user owns.
func (d Dir) checkRoute() error {
	dir, err := d.Open(".")
	if err != nil {
		return err
	}
	defer dir.Close()
	// The kernel knows where the open directory is, even if the links have changed since.
	actual, err := os.Readlink(fmt.Sprint("/proc/self/fd/", dir.Fd()))
	if err != nil {
		actual, err = filepath.EvalSymlinks(d.Name())
	}
	if err != nil || actual == d.Name() {
		return err
	}
	for part := d.Name(); part != filepath.Dir(part); part = filepath.Dir(part) {
		info, err := os.Lstat(part)
		if err != nil {
			return err
		}
		uid := int(statOf(info).Uid)
		if uid == 0 || uid == d.UID {
			continue
		}
		// A link further up, such as /home to /var/home, is not this user's doing.
		above := filepath.Dir(part)
		resolved, err := filepath.EvalSymlinks(above)
		if err != nil || filepath.Join(resolved, strings.TrimPrefix(d.Name(), above)) != actual {
			return fmt.Errorf("%s leads to %q, which is not of user %d, who owns %s: if that directory is meant, name it by that path",
				d.Name(), actual, uid, part)
		}
	}
	return nil
}

// IsForeign reports whether this is root at work in another user's directory.
func (d Dir) IsForeign() bool { return os.Geteuid() == 0 && d.UID != 0 }

// HandOver gives a file that root made to the directory's owner.
func (d Dir) HandOver(f *os.File) {
	if !d.IsForeign() {
		return
	}
	// A second link could lead to a file that is not the directory's to give away.
	if info, err := f.Stat(); err == nil && (info.IsDir() || statOf(info).Nlink == 1) {
		_ = f.Chown(d.UID, d.GID) // some file systems have no owners
	}
}

// OpenRegular opens a regular file. With os.O_CREATE, a new one is private.
func (d Dir) OpenRegular(name string, flag int) (*os.File, error) {
	path := filepath.Join(d.Name(), name)
	if info, err := d.Lstat(name); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	f, err := d.OpenFile(name, flag|syscall.O_NONBLOCK, 0o600)
	if err != nil {
		return nil, d.withPath(name, err)
	}
	info, err := f.Stat()
	switch {
	case err != nil:
	case !info.Mode().IsRegular():
		err = fmt.Errorf("%s is not a regular file", path)
	case d.IsForeign() && int(statOf(info).Uid) != d.UID && statOf(info).Nlink > 1:
		err = fmt.Errorf("%s is a hard link to another user's file", path)
	}
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	if flag&os.O_CREATE != 0 {
		d.HandOver(f)
	}
	return f, nil
}

// withPath makes an error name the whole path of a file, which those of os.Root do not.
func (d Dir) withPath(name string, err error) error {
	if cause := errors.Unwrap(err); cause != nil {
		err = cause
	}
	return fmt.Errorf("%s: %w", filepath.Join(d.Name(), name), err)
}

// openToRead is OpenRegular, but follows a symbolic link if this process's user owns
// both it and the directory.
func (d Dir) openToRead(name string) (*os.File, error) {
	link, err := d.Lstat(name)
	if err != nil || link.Mode().Type() != fs.ModeSymlink {
		return d.OpenRegular(name, os.O_RDONLY)
	}
	path := filepath.Join(d.Name(), name)
	if user := os.Geteuid(); d.UID != user || int(statOf(link).Uid) != user {
		return nil, fmt.Errorf("%s is a symbolic link, which is followed only for the user who owns both it and its directory: "+
			"put a copy of the file in its place", path)
	}
	dir, err := d.Open(".")
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	fd, err := unix.Openat(int(dir.Fd()), name, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		// The cause is not wrapped, or a broken link would pass for a record that was never written.
		return nil, fmt.Errorf("following the symbolic link %s: %s", path, err.Error())
	}
	f := os.NewFile(uintptr(fd), path)
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
		return nil, errors.Join(fmt.Errorf("%s does not lead to a regular file", path), f.Close())
	}
	return f, nil
}

// Read returns the content of a regular file.
func (d Dir) Read(name string) ([]byte, error) {
	f, err := d.openToRead(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	content, err := io.ReadAll(io.LimitReader(f, maxBytes+1))
	if len(content) > maxBytes {
		return nil, fmt.Errorf("%s is larger than %d bytes", f.Name(), maxBytes)
	}
	return content, err
}

// Options say how a file is replaced. The zero value makes it private and durable.
type Options struct {
	Public   bool // anyone may read it
	Volatile bool // it is not synced, so a power cut may leave it empty
}

// Replace gives a file new content atomically. Calls may overlap: each has a
// temporary file of its own.
func (d Dir) Replace(name string, content []byte, o Options) error {
	temporary := temporaryPrefix + rand.Text()
	f, err := d.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return d.withPath(name, err)
	}
	d.HandOver(f)
	_, err = f.Write(content)
	if err == nil && o.Public {
		err = f.Chmod(0o644)
	}
	if err == nil && !o.Volatile {
		err = f.Sync()
	}
	if closeErr := f.Close(); err == nil {
		err = closeErr
	}
	if err == nil {
		err = d.Rename(temporary, name)
	}
	if err != nil {
		_ = d.Remove(temporary) // else RemoveLeftovers does
		return d.withPath(name, err)
	}
	if o.Volatile {
		return nil
	}
	return d.Sync()
}

// RemoveLeftovers removes what a crash left of a Replace. None may be under way.
func (d Dir) RemoveLeftovers() {
	names, _ := fs.Glob(d.FS(), temporaryPrefix+"*") // the pattern is valid
	for _, name := range names {
		_ = d.Remove(name) // it only takes space
	}
}

// Sync makes the directory's entries durable.
func (d Dir) Sync() error {
	dir, err := d.Open(".")
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// Read is Dir.Read for a directory that is not open.
func Read(dir, name string) ([]byte, error) {
	d, err := OpenDir(dir)
	if err != nil {
		return nil, err
	}
	defer d.Close()
	return d.Read(name)
}

// Replace is Dir.Replace for a directory that is not open.
func Replace(dir, name string, content []byte, o Options) error {
	d, err := OpenDir(dir)
	if err != nil {
		return err
	}
	defer d.Close()
	return d.Replace(name, content, o)
}
