// Package block defines the 4 KiB unit of deduplication: how one is named,
// checksummed, compressed and pointed at.
package block

import (
	"bytes"
	"fmt"

	"github.com/zeebo/xxh3"

	"dedupvol/allocator"
	"dedupvol/internal/store/vectorhash"
	"dedupvol/internal/store/wire"
)

// Size is the length of every block.
const Size = 4096

// Offset numbers the blocks of a disk.
type Offset uint64

// Bytes returns where the block starts in its disk.
func (o Offset) Bytes() int64 { return int64(o) * Size }

// Checksum is the low half of the XXH3-64 of a block's plain bytes. Taken
// before compression, it covers the decompressor too. An encrypted pool masks it; see Codec.
type Checksum uint32

// Sum returns the checksum of a plain block, without a mask.
func Sum(plain []byte) Checksum { return Checksum(xxh3.Hash(plain)) }

func (sum Checksum) check(plain []byte) error {
	if Sum(plain[:Size]) != sum {
		return fmt.Errorf("block is %w: %w", wire.ErrDamaged, wire.ErrChecksum)
	}
	return nil
}

// Fingerprint is the BLAKE3-256 of a block's plain bytes. The zero value
// stands for one that is not known.
type Fingerprint [32]byte

// Check returns an error unless a plain block has the fingerprint.
func (f Fingerprint) Check(plain []byte) error {
	if new(Hasher).Fingerprint(plain[:Size]) != f {
		return ErrFingerprint
	}
	return nil
}

// ErrFingerprint reports a block whose content is not what its summary says.
var ErrFingerprint = fmt.Errorf("block is %w: wrong BLAKE3 hash", wire.ErrDamaged)

// Ref points at a stored block. The zero Ref is a hole.
type Ref struct {
	Address allocator.Address
	Sum     Checksum
	Length  uint16 // as stored
}

// IsHole reports whether r stands for a block of zeroes.
func (r Ref) IsHole() bool { return r.Address == 0 }

// End returns the address after the stored block.
func (r Ref) End() allocator.Address { return r.Address.Add(int64(r.Length)) }

var zeroes [Size]byte

// IsZero reports whether a plain block holds only zeroes.
func IsZero(plain []byte) bool { return bytes.Equal(plain, zeroes[:]) }

// Hasher computes fingerprints without allocating. It serves one goroutine.
type Hasher struct{ state vectorhash.Hasher }

// Fingerprint returns the fingerprint of a plain block.
func (h *Hasher) Fingerprint(plain []byte) Fingerprint { return h.state.SumOne(plain) }

// Fingerprints sets out[i] to the fingerprint of blocks[i], each of which must
// be Size bytes long. Where the processor can, it hashes the blocks side by
// side, which pays from two blocks on and is fastest for multiples of 16.
func (h *Hasher) Fingerprints(out []Fingerprint, blocks [][]byte) {
	vectorhash.Sum(&h.state, out, blocks)
}
