package block

import (
	"sync"

	"github.com/klauspost/compress/zstd"
)

// repackers holds the encoders of repack. Each takes about 4 MiB, which a pool
// gives back once they are out of use.
//
// On programs and sources the library's best level would save a further 3%,
// for four times the time and eight times the memory.
var repackers = sync.Pool{New: func() any {
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedBetterCompression), zstd.WithEncoderCRC(false),
		zstd.WithWindowSize(2*Size), zstd.WithLowerEncoderMem(true), zstd.WithEncoderConcurrency(1),
		zstd.WithAllLitEntropyCompression(true), zstd.WithSingleSegment(true))
	if err != nil {
		panic(err) // the options are constants
	}
	return encoder
}}

// repack spends time to make a packed block smaller with zstd, given its plain
// bytes too. It returns a shorter form at the start of scratch, which needs
// ScratchBytes and must overlap neither. It returns stored itself if that is
// zstd already or would not shrink, so repacking a second time changes nothing.
// It is safe for concurrent use.
func repack(scratch, plain, stored []byte) []byte {
	if isZstd(stored) || len(stored) == Size && looksRandom(plain) {
		return stored
	}
	encoder := repackers.Get().(*zstd.Encoder)
	defer repackers.Put(encoder)
	if packed := encoder.EncodeAll(trimmed(plain), scratch[:0]); len(packed) < len(stored) && len(packed) <= worthwhileBytes {
		return packed
	}
	return stored
}
