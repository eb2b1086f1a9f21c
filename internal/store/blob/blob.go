// Package blob stores immutable metadata, namely runs and parts of the manifest, as
// lists of extents. A blob may have several copies, whose pages lie on different devices
// where possible. It has no checksums: whoever fills it adds them.
//
// Invariants:
//   - All copies of a blob have the same length, in whole pages, and no extent spans
//     two segments.
//   - A blob only grows at its end. A page is written again only to mend it, with the
//     same content.
//   - The space of a released blob is not reused before the next checkpoint is durable.
package blob

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"dedupvol/allocator"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/datacache"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/redundancy"
	"dedupvol/internal/store/wire"
)

// ErrNoSpace reports that not even the metadata reserve has a page left.
var ErrNoSpace = fmt.Errorf("no room for metadata: %w", syscall.ENOSPC)

// Store makes blobs, and keeps track of every blob that holds space. It is safe for
// concurrent use.
type Store struct {
	media *media.Set
	space *allocator.Allocator
	// Cache, if it is set, keeps pages of devices that have no page cache.
	Cache atomic.Pointer[datacache.Cache]
	// Keys, in an encrypted pool, are what those who fill blobs seal them with.
	Keys *crypt.Keys

	mu    sync.Mutex // makes taking space and recording its holder one step
	blobs map[*Blob]struct{}
	bytes map[allocator.DeviceID]int64
}

// NewStore returns a Store that takes its pages from space.
func NewStore(m *media.Set, space *allocator.Allocator) *Store {
	return &Store{media: m, space: space, blobs: map[*Blob]struct{}{}, bytes: map[allocator.DeviceID]int64{}}
}

// piece is an extent and where in the blob it ends.
type piece struct {
	allocator.Extent
	end int64
}

// Blob is a sequence of whole pages.
type Blob struct {
	store  *Store
	copies [][]piece
	worth  Worth
	spare  bool // of a blob that is growing; see copiesFor
}

// Keys returns those of b's store.
func (b *Blob) Keys() *crypt.Keys { return b.store.Keys }

// Worth says how many copies a blob gets, compared with the pool's data.
type Worth uint8

const (
	// Plain gets as many copies as the data.
	Plain Worth = iota
	// Useful gets one copy more than the data, if the data has several and there is a
	// device for it. If every copy of some data is lost, the blob then survives to tell
	// what that was.
	Useful
	// Vital is Useful, and never has fewer than two.
	Vital
)

// Create returns an empty blob.
func (s *Store) Create(w Worth) *Blob {
	copies, spare := copiesFor(w, s.space.Spread())
	return &Blob{store: s, copies: make([][]piece, copies), worth: w, spare: spare}
}

// Append writes whole pages to the end of every copy. It must not overlap
// with reads of b.
func (b *Blob) Append(pages []byte) error {
	media := b.store.media
	for len(pages) > 0 {
		extents, err := b.grow(int64(len(pages)))
		if err != nil {
			return err
		}
		places := make([]allocator.Address, len(extents))
		for c, e := range extents {
			if places[c] = e.Start; b.store.space.Segment(e.Start).Start == e.Start {
				// Later checkpoints then find room even if the host has filled up.
				_ = media.Reserve(b.store.space.Segment(e.Start)) // the write may succeed all the same
			}
		}
		n := extents[0].Bytes()
		if err := redundancy.Copies(places...).WriteBehind(media, pages[:n]); err != nil {
			return err
		}
		media.Prefetch(extents[0]) // a write leaves nothing in the page cache
		b.rememberIfSlow(pages[:n], extents[0].Start)
		pages = pages[n:]
	}
	return nil
}

func (b *Blob) grow(bytes int64) ([]allocator.Extent, error) {
	s := b.store
	s.mu.Lock()
	defer s.mu.Unlock()
	extents, ok := s.space.TakeMetadataWithSpare(bytes, len(b.copies), b.spare)
	if !ok {
		return nil, ErrNoSpace
	}
	s.blobs[b] = struct{}{}
	for c, e := range extents {
		s.bytes[e.Start.Device()] += e.Bytes()
		b.add(c, e)
	}
	return extents, nil
}

// add extends a copy. An extent never spans two segments.
func (b *Blob) add(c int, e allocator.Extent) {
	pieces := b.copies[c]
	next := piece{e, e.Bytes()}
	if n := len(pieces); n > 0 {
		last := pieces[n-1]
		next.end += last.end
		if last.End == e.Start && b.store.space.Segment(last.Start).Contains(e.Start) {
			next.Start, pieces = last.Start, pieces[:n-1]
		}
	}
	b.copies[c] = append(pieces, next)
}

// Copies returns how many copies b has.
func (b *Blob) Copies() int { return len(b.copies) }

// Size returns the length of one copy.
func (b *Blob) Size() int64 { return size(b.copies[0]) }

func size(pieces []piece) int64 {
	if len(pieces) == 0 {
		return 0
	}
	return pieces[len(pieces)-1].end
}

// Extents returns where b lies, copy after copy.
func (b *Blob) Extents() (extents []allocator.Extent) {
	for _, pieces := range b.copies {
		for _, p := range pieces {
			extents = append(extents, p.Extent)
		}
	}
	return extents
}

// Touches reports whether any of b lies in one of the ranges.
func (b *Blob) Touches(ranges []allocator.Extent) bool {
	return slices.ContainsFunc(b.Extents(), func(e allocator.Extent) bool {
		return slices.ContainsFunc(ranges, e.Overlaps)
	})
}

// Release frees b's space once the next checkpoint is durable.
func (b *Blob) Release() { b.drop(b.store.space.Defer) }

// Abandon frees at once a blob that no checkpoint has ever named.
func (b *Blob) Abandon() { b.drop(b.store.space.Free) }

func (b *Blob) drop(free func(allocator.Extent)) {
	s := b.store
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.blobs, b)
	for _, e := range b.Extents() {
		s.bytes[e.Start.Device()] -= e.Bytes()
		free(e)
	}
}

// Encode writes where b lies: the number of copies, and for each the number
// of extents, then each extent's first page and length in pages.
func (b *Blob) Encode(w *wire.Writer) {
	wire.Put(w, len(b.copies))
	for _, pieces := range b.copies {
		wire.Put(w, len(pieces))
		for _, p := range pieces {
			wire.Put(w, uint64(p.Start)/allocator.PageBytes, uint64(p.Bytes())/allocator.PageBytes)
		}
	}
}

// Decode reads what Encode wrote. The blob holds no space until ClaimAll.
func (s *Store) Decode(r *wire.Reader, w Worth) *Blob {
	copies := r.Count()
	if !r.Require(copies >= 1 && copies <= redundancy.MaxCopies) {
		copies = 1
	}
	b := &Blob{store: s, copies: make([][]piece, copies), worth: w}
	for c := range b.copies {
		for range r.Count() {
			start := wire.Get[allocator.Address](r) * allocator.PageBytes
			e := allocator.Span(start, int64(wire.Get[uint16](r))*allocator.PageBytes)
			if r.Require(e.Start < e.End && e.End <= s.space.Segment(start).End) {
				b.add(c, e)
			}
		}
		r.Require(size(b.copies[c]) == b.Size())
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.blobs[b] = struct{}{}
	return b
}

// ClaimAll takes the space of all decoded blobs from the allocator. It is
// called once, before any blob is created.
func (s *Store) ClaimAll() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for b := range s.blobs {
		for _, e := range b.Extents() {
			if err := s.space.ClaimMetadata(e); err != nil {
				return fmt.Errorf("manifest is %w: %w", wire.ErrDamaged, err)
			}
			s.bytes[e.Start.Device()] += e.Bytes()
		}
	}
	return nil
}

// Bytes returns how much blobs hold of one device or, for 0, of all.
func (s *Store) Bytes(id allocator.DeviceID) (sum int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for device, bytes := range s.bytes {
		if id == 0 || id == device {
			sum += bytes
		}
	}
	return sum
}

// Census returns what blobs hold and what the allocator has, at one instant.
func (s *Store) Census() (held []allocator.Extent, rest allocator.Census) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for b := range s.blobs {
		held = append(held, b.Extents()...)
	}
	return held, s.space.Census()
}
