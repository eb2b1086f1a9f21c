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
	"slices"

	"github.com/zeebo/xxh3"

	"dedupvol/allocator"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/device"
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

func (p *Part) readCopy(c int) ([]byte, error) {
	data := make([]byte, p.bytes)
	if err := p.Blob.ReadAt(data, 0, c); errors.Is(err, device.ErrUnreachable) {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("copy %d of a manifest part is %w: %w", c+1, wire.ErrDamaged, err)
	}
	if xxh3.Hash(data) != p.sum {
		return nil, fmt.Errorf("copy %d of a manifest part is %w: wrong checksum", c+1, wire.ErrDamaged)
	}
	return data, nil
}

// Read returns the content, from whichever copy is whole.
func (p *Part) Read() (data []byte, err error) {
	for attempt := range 2 * p.Blob.Copies() {
		if data, err = p.readCopy(attempt % p.Blob.Copies()); err == nil {
			return data, nil
		}
	}
	if data := p.assemble(); data != nil {
		return data, nil
	}
	return nil, err
}

// assemble puts the content together page by page when no single copy is whole, or
// returns nil. One device that gives wrong bytes can hold pages of every copy, so it
// tries without each device in turn.
func (p *Part) assemble() []byte {
	suspects := []allocator.DeviceID{0}
	for _, e := range p.Blob.Extents() {
		suspects = append(suspects, e.Start.Device())
	}
	slices.Sort(suspects)
	for _, suspect := range slices.Compact(suspects) {
		if data := p.Blob.ReadAvoiding(suspect)[:p.bytes]; p.Holds(data) {
			return data
		}
	}
	return nil
}

// Verify reads every copy whose devices are present and up to date, and returns their
// errors.
func (p *Part) Verify() (faults error) {
	for c := range p.Blob.Copies() {
		expected := true
		for off := int64(0); off < p.bytes; off += allocator.PageBytes {
			expected = expected && p.Blob.Expected(off, c)
		}
		if _, err := p.readCopy(c); expected {
			faults = errors.Join(faults, err)
		}
	}
	return faults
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
