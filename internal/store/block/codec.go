package block

import (
	"encoding/binary"
	"fmt"
	"sync"

	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/wire"
)

// Codec turns a plain block into stored bytes and back. It alone knows what stored bytes
// look like. Each pool's log has one. It is safe for concurrent use.
//
// Without keys it stores a block's packed form. With keys it stores, sealed:
//
//	mask u32 | packed form
//
// The seal binds no address, so that a move can copy the stored bytes. What keeps one sealed
// block from passing for another is the checksum in the block map. XXH3 is not made to withstand
// forgers, so each checksum is XORed with a mask, which is a keyed function of the block's
// fingerprint. The block carries its mask, which spares a read the fingerprint.
type Codec struct {
	Keys *crypt.Keys // nil unless the pool is encrypted
}

const (
	maskBytes = 4
	packedAt  = crypt.HeadBytes + maskBytes // in a sealed block
)

var (
	binding   = crypt.Block.At()
	errForged = fmt.Errorf("block is %w: %w", wire.ErrDamaged, crypt.ErrForged)
)

// opening is the room to open a sealed block in.
type opening [MaxStoredBytes]byte

var (
	openings = sync.Pool{New: func() any { return new(opening) }}
	hashers  = sync.Pool{New: func() any { return new(Hasher) }}
)

// Verbatim reports whether a block of some stored length is stored as it is, so that it
// can be read straight to where it is wanted.
func (c Codec) Verbatim(length uint16) bool { return length == Size && c.Keys == nil }

// mask computes the fingerprint if that is nil.
func (c Codec) mask(plain []byte, f *Fingerprint) Checksum {
	if c.Keys == nil {
		return 0
	}
	if f != nil {
		return Checksum(c.Keys.Disguise([16]byte(f[:])))
	}
	hasher := hashers.Get().(*Hasher)
	defer hashers.Put(hasher)
	computed := hasher.Fingerprint(plain)
	return c.mask(plain, &computed)
}

// Sum returns the checksum of a plain block. Its fingerprint saves time, and may be nil.
func (c Codec) Sum(plain []byte, f *Fingerprint) Checksum { return Sum(plain) ^ c.mask(plain, f) }

// Check returns an error unless a plain block has a checksum.
func (c Codec) Check(plain []byte, sum Checksum) error {
	return (sum ^ c.mask(plain[:Size], nil)).check(plain)
}

// Encode returns the bytes to store for a plain block with a fingerprint: the start of scratch,
// or plain itself if the block is stored verbatim. exported, if not nil, is the form in which the
// block came from another pool, which saves compressing it again.
func (c Codec) Encode(scratch, plain, exported []byte, f *Fingerprint, method Compression) []byte {
	if c.Keys == nil {
		return adopt(scratch, plain, exported, method)
	}
	return c.seal(scratch, adopt(scratch[packedAt:], plain, exported, method), c.mask(plain, f))
}

// seal returns a sealed block at the start of scratch. packed may lie at packedAt there already.
func (c Codec) seal(scratch, packed []byte, mask Checksum) []byte {
	binary.LittleEndian.PutUint32(scratch[crypt.HeadBytes:], uint32(mask))
	end := packedAt + copy(scratch[packedAt:], packed)
	return c.Keys.Seal(scratch[:0], scratch[crypt.HeadBytes:end], binding)
}

// open returns the content of a sealed block, inside room.
func (c Codec) open(room, stored []byte) (packed []byte, mask Checksum, err error) {
	text, err := c.Keys.Open(room[:0], stored, binding)
	if err != nil || len(text) < maskBytes {
		return nil, 0, errForged
	}
	return text[maskBytes:], Checksum(binary.LittleEndian.Uint32(text)), nil
}

func (c Codec) decode(plain, stored []byte) (mask Checksum, err error) {
	if c.Keys == nil {
		return 0, unpack(plain, stored)
	}
	room := openings.Get().(*opening)
	defer openings.Put(room)
	packed, mask, err := c.open(room[:], stored)
	if err != nil {
		return 0, err
	}
	return mask, unpack(plain, packed)
}

// Decode fills plain from a block's stored bytes. The two may be one slice if the block
// is stored verbatim, and must not overlap otherwise.
func (c Codec) Decode(plain, stored []byte) error {
	_, err := c.decode(plain, stored)
	return err
}

// Verify is Decode followed by a check of the checksum.
func (c Codec) Verify(plain, stored []byte, sum Checksum) error {
	mask, err := c.decode(plain, stored)
	if err != nil {
		return err
	}
	return (sum ^ mask).check(plain)
}

// VerifyNth is Verify for the nth block of a buffer, which nobody else may be using. That spares
// a sealed block that is not compressed a copy: it is opened in its place, and its mask borrows
// the bytes before that.
func (c Codec) VerifyNth(buffer []byte, n int, stored []byte, sum Checksum) error {
	plain := buffer[n*Size:][:Size]
	if c.Keys == nil || n == 0 || len(stored) != crypt.Overhead+maskBytes+Size {
		return c.Verify(plain, stored, sum)
	}
	room := buffer[n*Size-maskBytes:]
	borrowed := [maskBytes]byte(room)
	_, mask, err := c.open(room, stored)
	if copy(room, borrowed[:]); err != nil {
		return err
	}
	return (sum ^ mask).check(plain)
}

// Shrink spends time to make a stored block smaller with zstd, given its plain bytes too. It
// returns a shorter form at the start of scratch, which must overlap neither, or else stored
// itself. Shrinking a second time changes nothing.
func (c Codec) Shrink(scratch, plain, stored []byte) []byte {
	if c.Keys == nil {
		return repack(scratch, plain, stored)
	}
	room := openings.Get().(*opening)
	defer openings.Put(room)
	if packed, mask, err := c.open(room[:], stored); err == nil {
		if shorter := repack(scratch[packedAt:], plain, packed); len(shorter) < len(packed) {
			return c.seal(scratch, shorter, mask)
		}
	}
	return stored
}

// Export returns the form in which a block travels between pools, which is a packed one and
// never sealed. It is stored itself, which may be nil, or plain, or lies in scratch.
func (c Codec) Export(scratch, plain, stored []byte) []byte {
	packed := stored
	if c.Keys != nil {
		packed, _, _ = c.open(scratch, stored) // plain stands in for one that does not open
	}
	if packed == nil || len(packed) == Size { // its pool may not compress
		return pack(scratch, plain, S2)
	}
	return packed
}
