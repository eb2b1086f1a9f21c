// Package manifest stores the state that a checkpoint commits, as parts: byte
// strings kept in two copies or more, whose checksum is held by what points at them.
// A part that has not changed is carried over from one checkpoint to the next.
//
// Invariants:
//   - A part is never changed. New content goes into a new part.
//   - Read returns only bytes that match the checksum.
package manifest

import (
	"errors"
	"fmt"

	"github.com/zeebo/xxh3"

	"dedupvol/allocator"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/redundancy"
	"dedupvol/internal/store/wire"
)

// Part is a stored byte string.
type Part struct {
	Blob  *blob.Blob
	bytes int64
	sum   uint64
}

// Write stores data, without syncing.
func Write(store *blob.Store, data []byte) (*Part, error) {
	p := &Part{store.Create(blob.Vital), int64(len(data)), xxh3.Hash(data)}
	pages := make([]byte, (len(data)+allocator.PageBytes-1)&^(allocator.PageBytes-1))
	copy(pages, data)
	if err := p.Blob.Append(pages); err != nil {
		p.Blob.Abandon()
		return nil, fmt.Errorf("writing the manifest: %w", err)
	}
	return p, nil
}

// Holds reports whether p, which may be nil, has this content.
func (p *Part) Holds(data []byte) bool {
	return p != nil && p.bytes == int64(len(data)) && p.sum == xxh3.Hash(data)
}

// Release frees p's space once the next checkpoint is durable. p may be nil.
func (p *Part) Release() {
	if p != nil {
		p.Blob.Release()
	}
}

func (p *Part) read(effort redundancy.Effort) ([]byte, redundancy.Outcome) {
	data := make([]byte, p.bytes)
	return data, p.Blob.Read(data, 0, effort, func() error {
		if !p.Holds(data) {
			return wire.ErrChecksum
		}
		return nil
	})
}

// Read returns the content. It tries twice, since a pool that cannot read it does not open.
func (p *Part) Read() ([]byte, error) {
	data, outcome := p.read(redundancy.UntilGood)
	if outcome.Lost != nil {
		data, outcome = p.read(redundancy.UntilGood)
	}
	return data, redundancy.Damaged("a part of the manifest", outcome.Lost)
}

// Verify reads every copy, and says what is wrong with one that ought to be good.
func (p *Part) Verify() error {
	_, outcome := p.read(redundancy.Inspect)
	return redundancy.Damaged("a copy of a part of the manifest", outcome.Weak)
}

// Encode writes a pointer to p: length, XXH3, blob.
func (p *Part) Encode(w *wire.Writer) {
	wire.Put(w, uint64(p.bytes), p.sum)
	p.Blob.Encode(w)
}

// Decode reads what Encode wrote.
func Decode(store *blob.Store, r *wire.Reader) *Part {
	p := &Part{bytes: wire.Get[int64](r), sum: wire.Get[uint64](r), Blob: store.Decode(r)}
	if !r.Require(p.bytes <= p.Blob.Size()) {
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
