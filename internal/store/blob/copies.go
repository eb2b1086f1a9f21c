package blob

import (
	"slices"
	"sort"

	"dedupvol/allocator"
	"dedupvol/internal/store/datacache"
	"dedupvol/internal/store/media"
)

// place returns where a byte of one copy lies.
func (b *Blob) place(off int64, c int) allocator.Address {
	pieces := b.copies[c]
	p := pieces[sort.Search(len(pieces)-1, func(i int) bool { return pieces[i].end > off })]
	return p.End.Add(off - p.end)
}

// Preferred returns the copy to read a byte from. That is the first, unless
// another is on a much faster device.
func (b *Blob) Preferred(off int64) int {
	if len(b.copies) == 1 {
		return 0
	}
	var room [maxCopies]allocator.Address
	for c := range b.copies {
		room[c] = b.place(off, c)
	}
	return b.store.media.Prefer(room[:len(b.copies)], 0)
}

// Expected reports whether copy c of a page ought to be intact, because its device is
// present and has missed no write.
func (b *Blob) Expected(off int64, c int) bool {
	return b.store.media.State(b.place(off, c).Device()) == media.Current
}

// NoteWrong counts a checksum error against the device of one copy of a page.
func (b *Blob) NoteWrong(off int64, c int) { b.store.media.NoteWrong(b.place(off, c)) }

// Mend writes one copy of a page again.
func (b *Blob) Mend(page []byte, off int64, c int) { b.store.media.Mend(page, b.place(off, c), 0) }

// Replicated reports whether the pool keeps several copies of everything.
func (b *Blob) Replicated() bool { return b.store.space.Spread().Wanted > 1 }

// Spread returns the fewest different devices that any page of b lies on. Only the
// devices that counts accepts are counted.
func (b *Blob) Spread(counts func(allocator.DeviceID) bool) int {
	least := maxCopies
	for _, pieces := range b.copies {
		for _, p := range pieces {
			var room [maxCopies]allocator.DeviceID
			devices := room[:0]
			for c := range b.copies {
				if id := b.place(p.end-1, c).Device(); counts(id) && !slices.Contains(devices, id) {
					devices = append(devices, id)
				}
			}
			least = min(least, len(devices))
		}
	}
	return least
}

// BytesBelow returns the total size of the blobs whose Spread is less than spread.
func (s *Store) BytesBelow(spread int, counts func(allocator.DeviceID) bool) (bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for b := range s.blobs {
		if b.Spread(counts) < spread {
			bytes += b.Size()
		}
	}
	return bytes
}

// ReadAvoiding reads the whole blob without using the avoided device. Each page comes
// from any copy that can be read, the Expected ones first. A page that has no such copy
// is left as zeroes. Nothing is verified.
func (b *Blob) ReadAvoiding(avoided allocator.DeviceID) []byte {
	data, copies := make([]byte, b.Size()), len(b.copies)
	for off := int64(0); off < b.Size(); off += allocator.PageBytes {
		for n := range 2 * copies {
			if c := n % copies; b.place(off, c).Device() != avoided && (n >= copies || b.Expected(off, c)) && b.ReadAt(data[off:][:allocator.PageBytes], off, c) == nil {
				break
			}
		}
	}
	return data
}

// Evict makes the next read of one copy of a page go past the page cache.
func (b *Blob) Evict(off int64, c int) {
	b.store.media.Evict(allocator.Span(b.place(off, c), allocator.PageBytes))
}

// TryReadPage fills a page from the preferred copy if that needs no waiting, and reports whether it did.
func (b *Blob) TryReadPage(page []byte, off int64) bool {
	return b.store.media.TryReadAt(page, b.place(off, b.Preferred(off)))
}

// Recall fills a page from the cache, and reports whether it could. The bytes may
// be those of a blob that lay there before, so the caller must verify them.
func (b *Blob) Recall(page []byte, off int64) bool {
	cache := b.store.Cache.Load()
	return cache != nil && cache.Get(b.place(off, 0), page)
}

// Remember puts a verified page into the cache, if copy c, which it was read from, is on
// a device without a page cache.
func (b *Blob) Remember(page []byte, off int64, c int) {
	if cache := b.store.Cache.Load(); cache != nil && !b.store.media.Cached(b.place(off, c)) {
		cache.Put(b.place(off, 0), page, datacache.Asked)
	}
}
