package image

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"dedupvol/internal/pool"
)

const chunkBytes = 1 << 20

// WriteFunc takes some data of a disk. It must not keep p.
type WriteFunc = func(p []byte, off int64) error

// ReadOptions say how to understand an image.
type ReadOptions struct {
	Format string // "" to detect it
	// FollowBacking lets an image pull in the other files that it names.
	FollowBacking bool
}

// Input is an image that has been opened and found fit to import.
type Input struct {
	// Format is Raw, or the format that qemu-img converts from.
	Format string

	copy  func(ctx context.Context, write WriteFunc, progress pool.Progress) (int64, error)
	close func() error
}

// Copy passes the disk's data to write, leaving out holes, and returns its size.
// The total that progress sees is 0 when it is not known.
func (in *Input) Copy(ctx context.Context, write WriteFunc, progress pool.Progress) (int64, error) {
	zeroes := make([]byte, chunkBytes)
	return in.copy(ctx, func(p []byte, off int64) error {
		if err := ctx.Err(); err != nil || len(p) <= chunkBytes && bytes.Equal(p, zeroes[:len(p)]) {
			return err
		}
		return write(p, off)
	}, progress)
}

// Close releases the image.
func (in *Input) Close() error { return in.close() }

// Open opens a file, a block device or a named pipe.
func Open(ctx context.Context, path string, o ReadOptions) (in *Input, err error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			f.Close()
		} else {
			in.close = f.Close
		}
	}()
	info, err := f.Stat()
	switch {
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, fmt.Errorf("%s is a directory, not a disk image: `mkfs.ext4 -d` makes an image of one", path)
	case !info.Mode().IsRegular() && info.Mode().Type() != fs.ModeDevice:
		context.AfterFunc(ctx, func() { f.Close() })
		return OpenStream(f, path, o)
	}
	size, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, err
	}
	if size == 0 {
		return nil, errEmpty(path)
	}
	head, tail := make([]byte, min(size, sniffBytes)), make([]byte, min(size, sniffBytes))
	_, headErr := f.ReadAt(head, 0)
	_, tailErr := f.ReadAt(tail, size-int64(len(tail)))
	if err := errors.Join(headErr, tailErr); err != nil {
		return nil, err
	}
	found := format{name: o.Format}
	if o.Format == "" {
		found = detect(head, tail)
	}
	switch {
	case found.unpack != "":
		return nil, fmt.Errorf("%s is compressed with %s: unpack it, as in `%s FILE | dedupvol volume import NAME -`%s",
			path, found.name, found.unpack, orRaw)
	case found.name != Raw:
		return openConverted(ctx, path, found.name, head, o.FollowBacking)
	}
	return &Input{Format: Raw, copy: func(_ context.Context, write WriteFunc, progress pool.Progress) (int64, error) {
		return size, copyFile(f, size, write, progress)
	}}, nil
}

const orRaw = ", or take its bytes as they are with --format raw"

func errEmpty(name string) error {
	return fmt.Errorf("%s is empty, so there is nothing to import", name)
}

// OpenStream reads an image that can be read only once, from start to end.
func OpenStream(r io.Reader, name string, o ReadOptions) (*Input, error) {
	buffered := bufio.NewReader(r)
	head, err := buffered.Peek(sniffBytes)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("reading %s: %w", name, err)
	}
	if len(head) == 0 {
		return nil, errEmpty(name)
	}
	found := format{name: o.Format}
	if o.Format == "" {
		found = detect(head, nil)
	}
	switch {
	case found.unpack != "":
		return nil, fmt.Errorf("%s is compressed with %s: pipe it through `%s`%s", name, found.name, found.unpack, orRaw)
	case found.name != Raw:
		return nil, errStreamed(name, found.name)
	}
	return &Input{Format: Raw, close: func() error { return nil },
		copy: func(_ context.Context, write WriteFunc, progress pool.Progress) (int64, error) {
			size, tail, err := copyStream(buffered, write, progress)
			if late := detect(nil, tail); err == nil && o.Format == "" && late.name != Raw {
				err = errStreamed(name, late.name)
			}
			return size, err
		}}, nil
}

func errStreamed(name, format string) error {
	return fmt.Errorf("%s is a %s image, which cannot be converted from a stream: save it and import the file%s", name, format, orRaw)
}

func copyStream(r io.Reader, write WriteFunc, progress pool.Progress) (size int64, tail []byte, err error) {
	buffer := make([]byte, chunkBytes)
	for ended := false; !ended; {
		// Unlike io.ReadFull, this tells the end from a reader's own ErrUnexpectedEOF.
		n := 0
		for n < len(buffer) && err == nil {
			var more int
			more, err = r.Read(buffer[n:])
			n += more
		}
		if ended = errors.Is(err, io.EOF); err != nil && !ended {
			return size, nil, fmt.Errorf("reading the image at offset %d: %w", size, err)
		}
		if err := write(buffer[:n], size); err != nil {
			return size, nil, err
		}
		size += int64(n)
		progress(size, 0)
		tail = append(tail, buffer[max(0, n-sniffBytes):n]...)
		tail = tail[max(0, len(tail)-sniffBytes):]
	}
	return size, tail, nil
}

func copyFile(f *os.File, size int64, write WriteFunc, progress pool.Progress) error {
	var done, total int64
	for start, end := nextData(f, 0, size); start < size; start, end = nextData(f, end, size) {
		total += end - start
	}
	buffer := make([]byte, chunkBytes)
	for start, end := nextData(f, 0, size); start < size; start, end = nextData(f, end, size) {
		for off := start; off < end; off += chunkBytes {
			chunk := buffer[:min(chunkBytes, end-off)]
			if _, err := f.ReadAt(chunk, off); err != nil {
				return fmt.Errorf("reading %s at offset %d: %w", f.Name(), off, err)
			}
			if err := write(chunk, off); err != nil {
				return err
			}
			done += int64(len(chunk))
			progress(done, max(done, total))
		}
	}
	// A file cut short meanwhile would look like one that ends in a hole.
	if now, err := f.Seek(0, io.SeekEnd); err != nil || now != size {
		return fmt.Errorf("%s changed its size while it was read: stop whatever writes to it, and import it again", f.Name())
	}
	return nil
}

// nextData finds the first run of data from off, widened to whole blocks. Where
// holes cannot be asked for, that is all the rest.
func nextData(f *os.File, off, size int64) (start, end int64) {
	if off >= size {
		return size, size
	}
	start, err := f.Seek(off, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		return size, size
	}
	if err == nil {
		end, err = f.Seek(start, unix.SEEK_HOLE)
	}
	if err != nil || start < off || end <= start {
		return off, size
	}
	const mask = pool.BlockSize - 1
	return start &^ mask, min((end+mask)&^mask, size)
}
