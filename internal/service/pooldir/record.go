package pooldir

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"syscall"

	"dedupvol/internal/store/statefile"
)

// The spare file holds space for the directory's records, so that they can still
// be replaced when the file system has filled up.
const (
	spareName  = ".reserved-space"
	spareBytes = 64 << 10
)

// replace gives one of the directory's files new content, atomically.
func (l *Lock) replace(name, text string, o statefile.Options) error {
	err := l.files.Replace(name, []byte(text), o)
	if isFull(err) && l.files.Remove(spareName) == nil {
		err = l.files.Replace(name, []byte(text), o)
		l.keepSpare()
	}
	return withRemedy(err)
}

// keepSpare makes the spare file, or as much of it as fits.
func (l *Lock) keepSpare() {
	if info, err := l.files.Lstat(spareName); err == nil && info.Size() >= spareBytes {
		return
	}
	if f, err := l.files.OpenRegular(spareName, os.O_WRONLY|os.O_CREATE); err == nil {
		filler := make([]byte, spareBytes)
		_, _ = rand.Read(filler) // zeroes take no space on a file system that compresses
		_, _ = f.Write(filler)
		f.Close()
	}
}

func isFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// withRemedy says what to do about a pool directory that takes no writes.
func withRemedy(err error) error {
	const elsewhere = "or give the pool another directory with `dedupvol pool import --pool DIR PATH...`"
	switch {
	case isFull(err):
		return fmt.Errorf("%w; make room on the pool directory's file system, %s", err, elsewhere)
	case errors.Is(err, syscall.EROFS):
		return fmt.Errorf("%w; the pool directory must be writable: remount it read-write, %s", err, elsewhere)
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("%w; the pool directory must be writable: run this as the owner of the pool, or name another with --pool", err)
	}
	return err
}
