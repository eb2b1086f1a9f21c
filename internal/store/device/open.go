package device

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"

	"golang.org/x/sys/unix"
)

var uriPrefix = regexp.MustCompile(`^(?i:[a-z][a-z0-9+.-]*://|nbds?(\+[a-z]+)?:/)`)

// IsURI reports whether path is a URI and not the name of a file. It is true
// for any scheme, so that a mistyped one is refused and never becomes a file.
func IsURI(path string) bool { return uriPrefix.MatchString(path) }

// Open opens an existing file, block device or NBD export for the caller
// alone. The error matches fs.ErrNotExist for a missing path, and ErrInUse for
// something that is mounted or held.
func Open(path string) (Device, error) {
	if IsURI(path) {
		return openRemote(path)
	}
	// Check the file's type first, since merely opening a FIFO or a character device can have effects.
	info, err := os.Stat(path)
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", path, errors.Unwrap(err))
	}
	if what := unusableKind(info.Mode()); what != "" {
		return nil, fmt.Errorf("%s is %s: a device must be a regular file, a block device or an NBD URI", path, what)
	}
	if err := checkNoLoopDevice(path); err != nil {
		return nil, err
	}
	fd, err := claim(path, info)
	if err != nil {
		return nil, err
	}
	f := newFile(path, fd, !info.Mode().IsRegular())
	if err := f.checkUsable(); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

func unusableKind(mode fs.FileMode) string {
	switch mode.Type() {
	case 0, fs.ModeDevice:
		return ""
	case fs.ModeDir:
		return "a directory"
	case fs.ModeNamedPipe:
		return "a FIFO"
	case fs.ModeDevice | fs.ModeCharDevice:
		return "a character device"
	case fs.ModeSocket:
		return "a socket (name an NBD server as nbd+unix:///EXPORT?socket=PATH)"
	default:
		return "a special file"
	}
}

// CreateFile makes a sparse file that only its owner can use, and opens it as
// Open would. The file and its name are durable on return. It never replaces
// anything, and leaves nothing behind if it fails.
func CreateFile(path string, size int64) (Device, error) {
	if IsURI(path) {
		return nil, fmt.Errorf("create %s: only files can be created; make the export on its server", path)
	}
	if size <= 0 {
		return nil, fmt.Errorf("create %s: the size must be positive, not %d", path, size)
	}
	fd, err := openDescriptor(path, unix.O_CREAT|unix.O_EXCL)
	if err != nil {
		return nil, fmt.Errorf("create %s: %w", path, err)
	}
	f := newFile(path, fd, false)
	err = lockFile(path, fd)
	if err == nil {
		err = f.Resize(size)
	}
	if err == nil {
		err = syncDirectoryOf(path)
	}
	if err != nil {
		return nil, errors.Join(err, os.Remove(path), f.Close())
	}
	return f, nil
}

func openDescriptor(path string, flags int) (fd int, err error) {
	err = uninterrupted(func() error {
		fd, err = unix.Open(path, flags|unix.O_RDWR|unix.O_CLOEXEC|unix.O_NOCTTY, 0o600)
		return err
	})
	return fd, err
}

func syncDirectoryOf(path string) error {
	// Unlike filepath.Dir, this leaves "link/.." for the kernel to resolve.
	name, _ := filepath.Split(path)
	dir, err := os.Open(name + ".")
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
