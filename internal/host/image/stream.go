package image

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"dedupvol/internal/pool"
)

// maxCompressions bounds compression within compression.
const maxCompressions = 3

// OpenStream reads an image that can be read only once, from start to end.
func OpenStream(r io.Reader, name string, o ReadOptions) (*Input, error) {
	in := &Input{name: name, options: o}
	if err := in.openStream(r); err != nil {
		return nil, errors.Join(err, in.Close())
	}
	return in, nil
}

// HoldSource guards the file that a stream is read from, as Open guards its own.
// The file stays the caller's to close.
func (in *Input) HoldSource(f *os.File) error {
	info, err := f.Stat()
	if err != nil || !isStorage(info.Mode()) {
		return err
	}
	in.isDevice = !info.Mode().IsRegular()
	// Locks belong to an open file, and the shell may share this one.
	if own, err := os.Open(descriptorPath(f)); err == nil {
		_, err = in.hold(own, in.name)
		return err
	}
	return checkNoWriter(f, in.name)
}

// descriptorPath names an open file, for this process and its children.
func descriptorPath(f *os.File) string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), f.Fd()) }

func (in *Input) openStream(r io.Reader) error {
	buffered := bufio.NewReaderSize(r, 64<<10)
	head, err := buffered.Peek(headBytes)
	if err != nil && !errors.Is(err, io.EOF) {
		return fmt.Errorf("reading %s: %w", in.name, err)
	}
	if len(head) == 0 {
		return errEmpty(in.name)
	}
	found := in.identify(detect(head))
	switch {
	case found.advice != "":
		return found.refusal(in.contentName())
	case found.unpack != nil && len(in.Compressions) == maxCompressions:
		return fmt.Errorf("%s is compressed more than %d times over: unpack it first", in.name, maxCompressions)
	case found.unpack != nil:
		in.Compressions = append(in.Compressions, found.name)
		if r, err = in.unpack(buffered, found); err != nil {
			return fmt.Errorf("reading %s: %w", in.name, err)
		}
		return in.openStream(r)
	case found.name != Raw && len(in.Compressions) == 0:
		return errStreamed(in.name, found.name)
	case found.name != Raw:
		in.Format = found.name
		in.copy = func(ctx context.Context, write WriteFunc, progress pool.Progress) (int64, error) {
			return in.convertUnpacked(ctx, buffered, write, progress)
		}
		return in.checkQEMU()
	}
	in.Format = Raw
	in.copy = func(_ context.Context, write WriteFunc, progress pool.Progress) (int64, error) {
		return in.copyRawStream(buffered, write, progress)
	}
	return nil
}

// contentName names what is left once the compressions are undone.
func (in *Input) contentName() string {
	if len(in.Compressions) > 0 {
		return "the content of " + in.name
	}
	return in.name
}

func errStreamed(name, format string) error {
	return fmt.Errorf("%s is a %s image, which cannot be converted from a stream: save it and import the file%s", name, format, orRaw)
}

func (in *Input) copyRawStream(r io.Reader, write WriteFunc, progress pool.Progress) (int64, error) {
	size, tail, err := copyStream(r, write, progress)
	if err != nil || in.options.Format != "" {
		return size, err
	}
	switch late := detectByTail(tail); {
	case late.name == Raw && len(in.Compressions) > 0:
		return size, checkNameFitsUnpackedRaw(in.name)
	case late.name == Raw:
		return size, nil
	case late.advice != "":
		return 0, late.refusal(in.contentName())
	case len(in.Compressions) > 0 && isFixedVHD(tail, size):
		return size - tailBytes, nil
	default:
		return 0, errStreamed(in.contentName(), late.name)
	}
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
		tail = lastBytes(tail, buffer[:n], tailBytes)
	}
	return size, tail, nil
}
