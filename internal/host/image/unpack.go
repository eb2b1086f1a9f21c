package image

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
)

// unpacker undoes a compression. What it returns fails unless the input is whole.
type unpacker func(io.Reader) (io.Reader, error)

func unpackGzip(r io.Reader) (io.Reader, error)  { return gzip.NewReader(r) }
func unpackBzip2(r io.Reader) (io.Reader, error) { return bzip2.NewReader(r), nil }

func unpackZstd(r io.Reader) (io.Reader, error) {
	const longestWindow = 1 << 31 // of zstd --long=31
	// With a concurrency of one it starts no goroutine, and needs no closing.
	return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(longestWindow))
}

func unpackXZ(r io.Reader) (io.Reader, error) {
	return xz.NewReader(bufio.NewReader(&xzEnding{reader: r}))
}

// xzEnding fails a stream that does not end in an xz footer and its padding. The
// xz package takes a cut between two blocks for the end.
type xzEnding struct {
	reader io.Reader
	recent []byte // the last bytes read
	footer []byte // the last bytes before the zeroes that recent may end in
}

func (x *xzEnding) Read(p []byte) (int, error) {
	const footerBytes = 12 // a CRC32 of the next six bytes, those, and "YZ"
	n, err := x.reader.Read(p)
	if unpadded := bytes.TrimRight(p[:n], "\x00"); len(unpadded) > 0 {
		x.footer = lastBytes(x.recent, unpadded, footerBytes)
	}
	x.recent = lastBytes(x.recent, p[:n], footerBytes)
	if f := x.footer; errors.Is(err, io.EOF) &&
		(len(f) < footerBytes || string(f[10:]) != "YZ" || binary.LittleEndian.Uint32(f) != crc32.ChecksumIEEE(f[4:10])) {
		err = io.ErrUnexpectedEOF
	}
	return n, err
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

func newUnpacked(r io.Reader, f format) (io.Reader, error) {
	reader, err := f.unpack(r)
	if err != nil {
		return nil, errUnpacking(f.name, err)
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
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF // so that nobody takes it for the end
	}
	return fmt.Errorf("the %s data is cut short or damaged (%w): get it anew", compression, err)
}
