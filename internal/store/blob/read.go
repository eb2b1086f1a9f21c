package blob

import (
	"fmt"
	"iter"
	"slices"
	"sort"

	"dedupvol/allocator"
	"dedupvol/internal/store/datacache"
	"dedupvol/internal/store/redundancy"
	"dedupvol/internal/store/wire"
)

// placement returns where a byte lies, and for how many bytes that goes on.
func (b *Blob) placement(off int64) (_ redundancy.Placement, bytes int64) {
	var starts [redundancy.MaxCopies]allocator.Address
	bytes = b.Size() - off
	for c, pieces := range b.copies {
		p := pieces[sort.Search(len(pieces)-1, func(i int) bool { return pieces[i].end > off })]
		starts[c], bytes = p.End.Add(off-p.end), min(bytes, p.end-off)
	}
	return redundancy.Copies(starts[:]...), bytes
}

// pieces yields where a range lies, which must be inside b.
func (b *Blob) pieces(off, end int64) iter.Seq[redundancy.Piece] {
	return func(yield func(redundancy.Piece) bool) {
		for off < end {
			at, bytes := b.placement(off)
			if bytes = min(bytes, end-off); !yield(redundancy.Piece{Placement: at, Bytes: bytes}) {
				return
			}
			off += bytes
		}
	}
}

func (b *Blob) checkRange(off int64, length int) error {
	if off < 0 || length == 0 || off+int64(length) > b.Size() {
		return fmt.Errorf("read outside a blob: %w", wire.ErrDamaged)
	}
	return nil
}

// preferred returns the address to read a byte from. That is the first copy's, unless
// another is on a much faster device.
func (b *Blob) preferred(off int64) allocator.Address {
	at, _ := b.placement(off)
	return at.Preferred(b.store.media, 0)
}

// ReadAt fills p from wherever that is quickest, and checks nothing. If it fails or gives
// wrong bytes, Read tries harder.
func (b *Blob) ReadAt(p []byte, off int64) error {
	if err := b.checkRange(off, len(p)); err != nil {
		return err
	}
	for piece := range b.pieces(off, off+int64(len(p))) {
		if err := b.store.media.ReadAt(p[:piece.Bytes], piece.Preferred(b.store.media, 0)); err != nil {
			return err
		}
		p = p[piece.Bytes:]
	}
	return nil
}

// Read is redundancy.Read for a range of b.
func (b *Blob) Read(p []byte, off int64, effort redundancy.Effort, check func() error) redundancy.Outcome {
	if err := b.checkRange(off, len(p)); err != nil {
		return redundancy.Outcome{Lost: err}
	}
	pieces := slices.Collect(b.pieces(off, off+int64(len(p))))
	for i := range pieces {
		pieces[i].Placement = pieces[i].DoubtingStale(b.store.media)
	}
	return redundancy.Read(b.store.media, p, pieces, effort, check)
}

// Recovery returns the effort for a page that ReadAt got wrong. A pool of one copy mends
// its metadata only when it is asked to repair it.
func (b *Blob) Recovery() redundancy.Effort {
	if b.store.space.Spread().Wanted > 1 {
		return redundancy.Mend
	}
	return redundancy.Inspect
}

// Strength returns the least of any of b's pages; see redundancy.Shape.
func (b *Blob) Strength(counts func(allocator.DeviceID) bool) int {
	least := redundancy.MaxCopies
	for piece := range b.pieces(0, b.Size()) {
		least = min(least, piece.Shape().Strength(counts))
	}
	return least
}

// BytesBelow returns the total size of the blobs that have less than some Strength.
func (s *Store) BytesBelow(strength int, counts func(allocator.DeviceID) bool) int64 {
	return s.BytesWhere(func(b *Blob) bool { return b.Strength(counts) < strength })
}

// TryReadPage is ReadAt for one page if that needs no waiting, and reports whether it was.
func (b *Blob) TryReadPage(page []byte, off int64) bool {
	return b.store.media.TryReadAt(page, b.preferred(off))
}

// cacheKey returns the address under which the cache keeps a page.
func (b *Blob) cacheKey(off int64) allocator.Address {
	at, _ := b.placement(off)
	return at.Starts()[0]
}

// Recall fills a page from the cache, and reports whether it could. The bytes may
// be those of a blob that lay there before, so the caller must verify them.
func (b *Blob) Recall(page []byte, off int64) bool {
	cache := b.store.Cache.Load()
	return cache != nil && cache.Get(b.cacheKey(off), page)
}

// Remember puts a verified page into the cache, if it is read from a device without a page cache.
func (b *Blob) Remember(page []byte, off int64) {
	if cache := b.store.Cache.Load(); cache != nil && !b.store.media.Cached(b.preferred(off)) {
		cache.Put(b.cacheKey(off), page, datacache.Asked)
	}
}
