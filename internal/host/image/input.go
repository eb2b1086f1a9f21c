package image

import (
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
	// Format is "" to detect it. Raw takes the bytes as they are, even compressed ones.
	Format string
	// FollowBacking lets an image pull in the other files that it names.
	FollowBacking bool
}

// copyFunc passes a disk's data to write, and returns its size.
type copyFunc func(ctx context.Context, write WriteFunc, progress pool.Progress) (int64, error)

// Input is an image that has been opened and found fit to import.
type Input struct {
	// Format is Raw, or the format that qemu-img converts from.
	Format string
	// Compressions are those that are undone first, from the outside in.
	Compressions []string
	// Warnings are complete once Copy has succeeded.
	Warnings []string
	// Unchecked says, once Copy has succeeded, that a truncated image would have gone
	// unnoticed: it is raw, and nothing in it states its length.
	Unchecked bool
	// SealSpool, if it is set before Copy, keeps the temporary file of an image that Spools unreadable.
	SealSpool bool

	name    string
	options ReadOptions
	copy    copyFunc
	held    []*heldFile
	// sources are the outputs of the programs that unpack the image, or an export's connection.
	sources []io.Closer
	// isDevice is set for a block device, which cannot have been cut short as a download can.
	isDevice bool
}

// identify returns the format to read a file in, given the one that it seems to have.
func (in *Input) identify(seeming format) format {
	told := in.options.Format
	if told == "" || told != Raw && seeming.unpack != nil {
		return seeming
	}
	if seeming.unpack != nil {
		in.Warnings = append(in.Warnings, fmt.Sprintf("the volume is still compressed with %s, since --format raw takes the bytes as they are: "+
			"to have the disk that is inside, import %s without --format", seeming.name, in.name))
	}
	return format{name: told}
}

// Copy passes the disk's data to write, leaving out holes, and returns its size.
// The total that progress sees is 0 when it is not known.
func (in *Input) Copy(ctx context.Context, write WriteFunc, progress pool.Progress) (int64, error) {
	zeroes := make([]byte, chunkBytes)
	var content layout
	size, err := in.copy(ctx, func(p []byte, off int64) error {
		if err := ctx.Err(); err != nil || len(p) <= chunkBytes && bytes.Equal(p, zeroes[:len(p)]) {
			return err
		}
		content.observe(p, off)
		return write(p, off)
	}, progress)
	for _, f := range in.held {
		if err == nil {
			err = f.checkUnchanged()
		}
	}
	if err != nil {
		return 0, err
	}
	if overrun := content.overrun(size); overrun != "" {
		// The other formats state the disk's size, and have been checked against it.
		if in.Format == Raw && in.options.Format == "" {
			return 0, fmt.Errorf("%s is cut short: %s; get it anew%s", in.name, overrun, orRaw)
		}
		in.Warnings = append(in.Warnings, "the disk seems to be cut short: "+overrun)
	}
	in.Warnings = append(in.Warnings, content.warnings(size)...)
	in.Unchecked = in.Format == Raw && in.options.Format == "" && len(in.Compressions) == 0 && !in.isDevice && !content.statesLength()
	return size, nil
}

// Close releases the image.
func (in *Input) Close() (err error) {
	for _, source := range in.sources {
		err = errors.Join(err, source.Close())
	}
	for _, f := range in.held {
		err = errors.Join(err, f.Close())
	}
	return err
}

// Open opens a file, a block device or a named pipe.
func Open(ctx context.Context, path string, o ReadOptions) (*Input, error) {
	in := &Input{name: path, options: o}
	if err := in.openFile(ctx, path); err != nil {
		return nil, errors.Join(err, in.Close())
	}
	return in, nil
}

func (in *Input) openFile(ctx context.Context, path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	info, err := in.hold(f, path)
	switch {
	case err != nil:
		return err
	case info.IsDir():
		return fmt.Errorf("%s is a directory, not a disk image: `mkfs.ext4 -d` makes an image of one", path)
	case !isStorage(info.Mode()):
		context.AfterFunc(ctx, func() { f.Close() })
		return in.openStream(f)
	}
	if in.options.Format != Raw {
		if err := checkDownloadFinished(path); err != nil {
			return err
		}
	}
	in.isDevice = !info.Mode().IsRegular()
	file, err := newImageFile(f, path)
	if err != nil {
		return err
	}
	if file.size == 0 {
		return errEmpty(path)
	}
	head, headErr := file.read(0, min(file.size, headBytes))
	tail, tailErr := file.read(max(0, file.size-tailBytes), min(file.size, tailBytes))
	if err := errors.Join(headErr, tailErr); err != nil {
		return err
	}
	seeming := detect(head)
	// A fixed VHD begins with whatever its guest wrote.
	if seeming.name == Raw || isFixedVHD(tail, file.size) {
		seeming = detectByTail(tail)
	}
	found := in.identify(seeming)
	switch {
	case found.advice != "":
		return found.refusal(path)
	case found.unpack != nil:
		return in.openStream(io.NewSectionReader(f, 0, file.size))
	case found.name != Raw:
		in.Format = found.name
		in.copy, err = in.prepareConversion(ctx, file)
		return err
	case in.options.Format == "":
		if err := checkNameFitsRaw(path, head); err != nil {
			return err
		}
	}
	in.Format = Raw
	in.copy = func(_ context.Context, write WriteFunc, progress pool.Progress) (int64, error) {
		return file.size, copyFile(f, file.size, write, progress)
	}
	return nil
}

func isStorage(mode fs.FileMode) bool { return mode.IsRegular() || mode.Type() == fs.ModeDevice }

func errEmpty(name string) error {
	return fmt.Errorf("%s is empty, so there is nothing to import", name)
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
