package block

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/bits"
	"sync"

	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"
	"github.com/minio/minlz"

	"dedupvol/internal/store/wire"
)

// Compression names how a pool compresses new blocks. Reading does not need
// it: the first bytes of a stored block tell the kinds apart.
type Compression string

// The kinds of compression.
const (
	// MinLZ takes half the time of S2 in both directions, and stores a fifth more.
	MinLZ Compression = "minlz"
	S2    Compression = "s2"
	Zstd  Compression = "zstd"
	None  Compression = "none"
)

// Valid reports whether c is one of the kinds.
func (c Compression) Valid() bool { return c == MinLZ || c == S2 || c == Zstd || c == None }

const (
	// MaxStoredBytes is the longest that any Codec may make a block.
	MaxStoredBytes = Size + 64
	// ScratchBytes is the room that Codec.Encode and Codec.Shrink need.
	ScratchBytes = Size + 256
)

// LengthCode returns the number that stands for a stored length in the log. It is 0 for the
// commonest length, which makes its varint short.
func LengthCode(length uint16) uint64 {
	if length > Size {
		return uint64(length)
	}
	return uint64(Size - length)
}

// LengthOf undoes LengthCode, and returns 0 for a number that stands for no length.
func LengthOf(code uint64) uint16 {
	switch {
	case code <= Size:
		return uint16(Size - code)
	case code <= MaxStoredBytes:
		return uint16(code)
	}
	return 0
}

// worthwhileBytes is the longest compressed form that repays decompression.
const worthwhileBytes = Size - 64

const zstdMagic = "\x28\xb5\x2f\xfd"

var (
	zstdEncoder = sync.OnceValues(func() (*zstd.Encoder, error) {
		return zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderCRC(false),
			zstd.WithWindowSize(2*Size), zstd.WithLowerEncoderMem(true))
	})
	zstdDecoder = sync.OnceValues(func() (*zstd.Decoder, error) {
		return zstd.NewReader(nil, zstd.WithDecoderConcurrency(0), zstd.WithDecoderMaxMemory(2*Size), zstd.WithDecodeAllCapLimit(true))
	})
)

// pack returns the packed form of a plain block, which is what a pool without keys stores:
// the start of scratch, or plain itself if it is not compressed.
func pack(scratch, plain []byte, c Compression) []byte {
	packed := plain
	if c == None || looksRandom(plain) {
		return plain
	}
	switch c {
	case MinLZ:
		if encoded, err := minlz.Encode(scratch, trimmed(plain), minlz.LevelSuperFast); err == nil {
			packed = encoded
		}
	case S2:
		packed = s2.Encode(scratch, trimmed(plain))
	case Zstd:
		if encoder, err := zstdEncoder(); err == nil {
			packed = encoder.EncodeAll(trimmed(plain), scratch[:0])
		}
	}
	if len(packed) > worthwhileBytes {
		return plain
	}
	return packed
}

// trimmed leaves out the zeroes at a block's end, as in the last block of most
// files. A decompressor would spell them out byte by byte.
func trimmed(plain []byte) []byte {
	const step = 64
	for len(plain) > step && [step]byte(plain[len(plain)-step:]) == [step]byte{} {
		plain = plain[:len(plain)-step]
	}
	return plain
}

// looksRandom samples 256 bytes of a block, at a tenth of the cost of failing
// to compress it. Random bytes show about 162 distinct values, with a standard
// deviation of 5; text, code and tables show far fewer, or a repeated byte.
func looksRandom(plain []byte) bool {
	const stride, threshold = 128, 148
	var seen [256]uint8
	for at := stride - 8; at < Size; at += stride {
		w := binary.LittleEndian.Uint64(plain[at:])
		if w == bits.RotateLeft64(w, 32) {
			return false
		}
		for range 8 {
			seen[uint8(w)], w = 1, w>>8
		}
	}
	distinct := 0
	for at := 0; at < len(seen); at += 8 {
		distinct += bits.OnesCount64(binary.LittleEndian.Uint64(seen[at:]))
	}
	return distinct >= threshold
}

// isZstd reports whether a stored block is compressed with zstd. One that is
// not compressed may begin like a zstd frame, so stored must be all of it.
func isZstd(stored []byte) bool {
	return len(stored) < Size && bytes.HasPrefix(stored, []byte(zstdMagic))
}

// isMinLZ reports whether a stored block is compressed with MinLZ. Those begin with a zero,
// where S2 has the length of the content, which is never 0.
func isMinLZ(stored []byte) bool { return 0 < len(stored) && len(stored) < Size && stored[0] == 0 }

// unpack fills plain from a block's packed form. The two may be one slice if that is not
// compressed, and must not overlap otherwise.
func unpack(plain, stored []byte) error {
	plain = plain[:Size:Size]
	switch {
	case len(stored) == Size:
		if &plain[0] != &stored[0] {
			copy(plain, stored)
		}
		return nil
	case isZstd(stored):
		decoder, err := zstdDecoder()
		if err != nil {
			return err
		}
		if out, err := decoder.DecodeAll(stored, plain[:0]); err == nil && len(out) <= Size {
			clear(plain[copy(plain, out):])
			return nil
		}
	case isMinLZ(stored):
		if n, err := minlz.DecodedLen(stored); err == nil && n <= Size {
			if _, err := minlz.Decode(plain, stored); err == nil {
				clear(plain[n:])
				return nil
			}
		}
	case len(stored) < Size:
		if n, err := s2.DecodedLen(stored); err == nil && n <= Size {
			if _, err := s2.Decode(plain, stored); err == nil {
				clear(plain[n:])
				return nil
			}
		}
	}
	return fmt.Errorf("block is %w: it does not decompress", wire.ErrDamaged)
}

// adopt is pack for a block that has travelled in the form exported, which may be nil.
// That saves compressing it again. Only a pool that is set to MinLZ keeps that form, since
// another may not have announced the feature.
func adopt(scratch, plain, exported []byte, method Compression) []byte {
	if len(exported) == Size && method != Zstd { // its sender has tried a fast method in vain
		return plain
	}
	if len(exported) == 0 || len(exported) > worthwhileBytes || method == None || method == Zstd && !isZstd(exported) ||
		method != MinLZ && isMinLZ(exported) {
		return pack(scratch, plain, method)
	}
	return append(scratch[:0], exported...)
}
