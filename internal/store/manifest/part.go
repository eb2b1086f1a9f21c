// Package manifest stores the state that a checkpoint commits, as parts: byte
// strings kept in two copies or more, whose checksum is held by what points at them.
// A part that has not changed is carried over from one checkpoint to the next.
//
// Invariants:
//   - A part is never changed. New content goes into a new part.
//   - Read returns only bytes that match the checksum. In an encrypted pool a part is sealed
//     whole, and its crypt.Identity stands in for the checksum.
package manifest

import (
	"errors"
	"fmt"

	"github.com/zeebo/xxh3"

	"dedupvol/allocator"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/redundancy"
	"dedupvol/internal/store/wire"
)

// Part is a stored byte string.
type Part struct {
	Blob  *blob.Blob
	bytes int64 // as stored
	sum   uint64
	// contentSum is the XXH3 of the content, once that has been written or read. It is sum
	// unless the part is sealed, and is then never stored.
	contentSum uint64
}

var binding = crypt.ManifestPart.At()

// Write stores data, without syncing.
func Write(store *blob.Store, data []byte) (*Part, error) {
	sum := xxh3.Hash(data)
	p := &Part{Blob: store.Create(blob.Vital), bytes: int64(len(data) + store.Keys.Overhead()), sum: sum, contentSum: sum}
	pages := make([]byte, (p.bytes+allocator.PageBytes-1)&^(allocator.PageBytes-1))
	if store.Keys == nil {
		copy(pages, data)
	} else {
		p.sum = crypt.Identity(store.Keys.Seal(pages[:0], data, binding))
	}
	if err := p.Blob.Append(pages); err != nil {
		p.Blob.Abandon()
		return nil, fmt.Errorf("writing the manifest: %w", err)
	}
	return p, nil
}

// Holds reports whether p, which may be nil, has this content.
func (p *Part) Holds(data []byte) bool {
	return p != nil && p.bytes == int64(len(data)+p.Blob.Keys().Overhead()) && p.contentSum == xxh3.Hash(data)
}

// Release frees p's space once the next checkpoint is durable. p may be nil.
func (p *Part) Release() {
	if p != nil {
		p.Blob.Release()
	}
}

func (p *Part) read(effort redundancy.Effort) ([]byte, redundancy.Outcome) {
	var data []byte
	stored := make([]byte, p.bytes)
	outcome := p.Blob.Read(stored, 0, effort, func() (err error) {
		data, err = p.content(stored)
		return err
	})
	return data, outcome
}

// content returns what some bytes hold, if they are those that p points at.
func (p *Part) content(stored []byte) ([]byte, error) {
	switch keys := p.Blob.Keys(); {
	case keys == nil && xxh3.Hash(stored) == p.sum:
		return stored, nil
	case keys != nil && len(stored) >= crypt.Overhead && crypt.Identity(stored) == p.sum:
		return keys.Open(nil, stored, binding)
	}
	return nil, wire.ErrChecksum
}

// Read returns the content. It tries twice, since a pool that cannot read it does not open.
func (p *Part) Read() ([]byte, error) {
	data, outcome := p.read(redundancy.UntilGood)
	if outcome.Lost != nil {
		data, outcome = p.read(redundancy.UntilGood)
	}
	if outcome.Lost == nil && p.Blob.Keys() != nil {
		p.contentSum = xxh3.Hash(data)
	}
	return data, redundancy.Damaged("a part of the manifest", outcome.Lost)
}

// Verify reads every copy, and says what is wrong with one that ought to be good.
func (p *Part) Verify() error {
	_, outcome := p.read(redundancy.Inspect)
	return redundancy.Damaged("a copy of a part of the manifest", outcome.Weak)
}

// Encode writes a pointer to p: length, checksum, blob.
func (p *Part) Encode(w *wire.Writer) {
	wire.Put(w, uint64(p.bytes), p.sum)
	p.Blob.Encode(w)
}

// Decode reads what Encode wrote.
func Decode(store *blob.Store, r *wire.Reader) *Part {
	p := &Part{bytes: wire.Get[int64](r), sum: wire.Get[uint64](r), Blob: store.Decode(r, blob.Vital)}
	if p.contentSum = p.sum; !r.Require(p.bytes <= p.Blob.Size()) {
		p.bytes = 0
	}
	return p
}

const maxRootDepth = 4

// WriteRoot stores the top part and returns a pointer to it of at most limit
// bytes: a depth, then a part. A part in too many extents for that is reached
// through further parts, each holding a pointer to the next.
func WriteRoot(store *blob.Store, data []byte, limit int) (pointer []byte, chain []*Part, err error) {
	for depth := range maxRootDepth {
		p, err := Write(store, data)
		if err != nil {
			return nil, chain, err
		}
		var w wire.Writer
		wire.Put(&w, depth)
		p.Encode(&w)
		if data, chain = w.Data, append(chain, p); len(data) <= limit {
			return data, chain, nil
		}
	}
	return nil, chain, errors.New("the manifest is in too many extents")
}

// ReadRoot follows a pointer that WriteRoot returned.
func ReadRoot(store *blob.Store, pointer []byte) (data []byte, chain []*Part, err error) {
	for range maxRootDepth {
		r := wire.NewReader(pointer)
		depth, p := wire.Get[int](r), Decode(store, r)
		if r.Err() != nil {
			break
		}
		chain = append(chain, p)
		if pointer, err = p.Read(); err != nil || depth == 0 {
			return pointer, chain, err
		}
	}
	return nil, nil, fmt.Errorf("the checkpoint record is %w", wire.ErrDamaged)
}
