package blob

import (
	"dedupvol/allocator"
	"dedupvol/internal/store/datacache"
)

// copiesFor returns how many copies a new blob gets, and whether the last of them is a spare:
// one more than the data has. In a pool of both classes that lies on a slow device.
func copiesFor(w Worth, spread allocator.Spread) (copies int, spare bool) {
	copies = spread.Wanted
	if w >= Useful && copies > 1 && spread.Devices-len(spread.Slow) > copies {
		copies++
	}
	if w == Vital {
		copies = max(copies, 2)
	}
	return copies, copies > spread.Wanted
}

// Misplacement reports, for a pool of both classes, whether some of b lies on fewer fast devices
// than a new blob would, and whether some of it lacks the spare copy on a slow one.
func (b *Blob) Misplacement(spread allocator.Spread) (lacksFast, lacksSlow bool) {
	_, spare := copiesFor(b.worth, spread)
	classes := spread.Classes
	return b.Strength(classes.IsFast) < classes.FastCopies(allocator.FastTier, spread.Wanted), spare && b.Strength(classes.IsSlow) == 0
}

// rememberIfSlow puts new pages into the cache, if their first copy is on a slow device that has
// no page cache. Each lookup would otherwise stop a writer for two seeks.
func (b *Blob) rememberIfSlow(pages []byte, first allocator.Address) {
	cache, m := b.store.Cache.Load(), b.store.media
	if cache == nil || m.Cached(first) || m.IsFast(first.Device()) {
		return
	}
	for off := 0; off < len(pages); off += allocator.PageBytes {
		cache.Put(first.Add(int64(off)), pages[off:][:allocator.PageBytes], datacache.Asked)
	}
}

// Worth returns what b was made with.
func (b *Blob) Worth() Worth { return b.worth }

// BytesWhere returns the total size of the blobs that wanted accepts. wanted must not use the Store.
func (s *Store) BytesWhere(wanted func(*Blob) bool) (bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for b := range s.blobs {
		if wanted(b) {
			bytes += b.Size()
		}
	}
	return bytes
}
