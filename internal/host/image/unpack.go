package image

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

// unpacker undoes a compression. What it returns fails unless the input is whole. The
// input may be several streams one after another, and may end in zeroes, such as
// `dd conv=sync` and tapes add. An *io.PipeReader is a program's output, and must be closed.
type unpacker func(*bufio.Reader) (io.Reader, error)

var errAfterEnd = errors.New("what follows its end is neither another stream nor only zeroes")

// skipPadding returns io.EOF if the rest of r is zeroes. Data after zeroes is an
// error, since those may stand where a stream was lost.
func skipPadding(r io.ByteReader) error {
	for {
		if b, err := r.ReadByte(); err != nil {
			return err
		} else if b != 0 {
			return errAfterEnd
		}
	}
}

func unpackGzip(r *bufio.Reader) (io.Reader, error) {
	members := &gzipMembers{source: r}
	return members, members.next()
}

// gzipMembers reads the streams of a gzip file one by one, to look for padding after each.
type gzipMembers struct {
	source *bufio.Reader
	member gzip.Reader
}

func (g *gzipMembers) next() error {
	first, err := g.source.Peek(1)
	if err != nil {
		return err
	}
	if first[0] == 0 {
		return skipPadding(g.source)
	}
	err = g.member.Reset(g.source)
	g.member.Multistream(false)
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

func (g *gzipMembers) Read(p []byte) (int, error) {
	n, err := g.member.Read(p)
	if errors.Is(err, io.EOF) {
		err = g.next()
	}
	return n, err
}

func unpackBzip2(r *bufio.Reader) (io.Reader, error) {
	// The two zeroes make every file end alike, whether or not it has padding.
	source := &recentBytes{Reader: bufio.NewReader(io.MultiReader(r, bytes.NewReader([]byte{0, 0})))}
	return bzip2Streams{source, bzip2.NewReader(source)}, nil
}

// bzip2Streams ends without an error where the library, after a whole stream, has found
// two zeroes in place of the next stream's magic number.
type bzip2Streams struct {
	source  *recentBytes
	streams io.Reader
}

func (b bzip2Streams) Read(p []byte) (int, error) {
	const noNextStream = bzip2.StructuralError("bad magic value in continuation file")
	n, err := b.streams.Read(p)
	if errors.Is(err, noNextStream) {
		if err = errAfterEnd; b.source.lastTwo == 0 {
			err = skipPadding(b.source.Reader)
		}
	}
	return n, err
}

// recentBytes remembers what ReadByte has returned.
type recentBytes struct {
	*bufio.Reader
	lastTwo uint16
}

func (r *recentBytes) ReadByte() (byte, error) {
	b, err := r.Reader.ReadByte()
	r.lastTwo = r.lastTwo<<8 | uint16(b)
	return b, err
}

func unpackZstd(r *bufio.Reader) (io.Reader, error) { return newZstdReader(&zstdFrames{source: r}) }

func newZstdReader(r io.Reader) (io.Reader, error) {
	const longestWindow = 1 << 31 // of zstd --long=31
	// With a concurrency of one it starts no goroutine, and needs no closing.
	return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(longestWindow))
}

// errInsideFrame stands for io.ErrUnexpectedEOF, which the library takes for a clean end
// when it comes at the start of a frame.
var errInsideFrame = errors.New("it ends inside a frame")

// zstdFrames passes a zstd file on without its padding, by following the lengths of
// its frames and blocks. Padding counts only after a frame with a checksum: without
// one, zeroes could complete a block that was cut short.
type zstdFrames struct {
	source      *bufio.Reader
	left        int64 // bytes until the next header
	inFrame     bool  // that header is a block's
	checksummed bool  // the latest frame of data
}

func (z *zstdFrames) Read(p []byte) (int, error) {
	if z.left == 0 {
		if err := z.measureNext(); errors.Is(err, io.ErrUnexpectedEOF) {
			return 0, errInsideFrame
		} else if err != nil {
			return 0, err
		}
	}
	n, err := z.source.Read(p[:min(int64(len(p)), z.left)])
	if z.left -= int64(n); errors.Is(err, io.EOF) && z.left > 0 {
		err = errInsideFrame
	}
	return n, err
}

// measureNext looks at the next header, and sets left to the length of what it begins.
func (z *zstdFrames) measureNext() error {
	const blockHeaderBytes, checksumBytes, runLengthBlock = 3, 4, 1
	head, err := z.source.Peek(zstd.HeaderMaxSize)
	switch {
	case err != nil && !errors.Is(err, io.EOF), len(head) == 0 && !z.inFrame:
		return err
	case !z.inFrame && head[0] == 0 && z.checksummed:
		return skipPadding(z.source)
	case !z.inFrame:
		var frame zstd.Header
		err := frame.Decode(head)
		if z.left = int64(frame.HeaderSize) + int64(frame.SkippableSize); !frame.Skippable {
			z.inFrame, z.checksummed = true, frame.HasCheckSum
		}
		return err
	case len(head) < blockHeaderBytes:
		return io.ErrUnexpectedEOF
	}
	// From the lowest bit: 1 for the frame's last block, 2 for the type, 21 for the size.
	block := int64(head[0]) | int64(head[1])<<8 | int64(head[2])<<16
	if z.left = blockHeaderBytes + block>>3; block>>1&3 == runLengthBlock {
		z.left = blockHeaderBytes + 1
	}
	if z.inFrame = block&1 == 0; !z.inFrame && z.checksummed {
		z.left += checksumBytes
	}
	return nil
}

// lastBytes returns a copy of the last count bytes of earlier and later together.
func lastBytes(earlier, later []byte, count int) []byte {
	joined := slices.Concat(earlier, later[max(0, len(later)-count):])
	return joined[max(0, len(joined)-count):]
}

// unpacked is the content of a compressed stream, whose errors name the cause.
type unpacked struct {
	reader      io.Reader
	compression string
}

func (in *Input) unpack(r *bufio.Reader, f format) (io.Reader, error) {
	reader, err := f.unpack(r)
	if err != nil {
		return nil, errUnpacking(f.name, err)
	}
	if program, ok := reader.(*io.PipeReader); ok {
		in.sources = append(in.sources, program)
		return reader, nil // its errors name their causes
	}
	return unpacked{reader, f.name}, nil
}

func (u unpacked) Read(p []byte) (int, error) {
	n, err := u.reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = errUnpacking(u.compression, err)
	}
	return n, err
}

func errUnpacking(compression string, err error) error {
	if needsXZProgram(err) {
		return errors.New("the xz data uses a feature, such as the ARM64 or RISC-V filter, that needs the xz program: " +
			"install that (Debian: xz-utils), or if the file joins several streams, unpack it first with `xz -d`")
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF // so that nobody takes it for the end
	}
	return fmt.Errorf("the %s data is cut short or damaged (%w): get it anew", compression, err)
}
