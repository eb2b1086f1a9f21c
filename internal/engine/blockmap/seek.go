package blockmap

import (
	"math"

	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

// Materialising a page decodes 256 entries, from every run and ancestor, and evicts another
// page. In a volume that is far larger than the cache, that is wasted on a small request. So a
// miss seeks just the entries that it needs, and a page is materialised once it has missed often.

const (
	// seekBlocks is the most blocks that are sought. A larger request is probably part of a scan.
	seekBlocks = 16
	// A page is materialised after pageSeeks, and one more for each line that it is built from.
	// By then the seeks have cost about as much as that does.
	pageSeeks = 2
	// maxSought is many times the blocks that writes can have under way.
	maxSought = 4096
)

// sought is what a seek has found for one block. A write looks its blocks up twice, and the
// second time must not wait for a device.
type sought struct {
	version snapshot.Version // zero in an empty slot
	offset  block.Offset
	ref     block.Ref
}

// missed counts the seeks in a page.
type missed struct {
	check uint16 // of the page's key
	seeks uint16
}

// seeks remembers the latest seeks. In both of its tables a newer entry replaces an older.
type seeks struct {
	sought []sought
	missed []missed
}

// newSeeks is for a cache of so many pages. It remembers half as many, so a page that misses
// too seldom to stay in the cache is seldom materialised.
func newSeeks(cachedPages int) seeks {
	return seeks{make([]sought, min(seekBlocks*cachedPages, maxSought)), make([]missed, cachedPages/2+1)}
}

func (k cacheKey) hash() uint64 {
	const golden = 0x9e3779b97f4a7c15
	h := ((uint64(k.version.Line)*golden^uint64(k.version.CP))*golden + uint64(k.page)) * golden
	return (h ^ h>>32) * golden >> 16
}

// slot returns where a block of the page with some hash is remembered.
func (s *seeks) slot(pageHash uint64, at block.Offset) *sought {
	return &s.sought[(uint32(pageHash)+uint32(at))%uint32(len(s.sought))]
}

// recall fills refs, and reports whether all of them were sought lately.
func (s *seeks) recall(key cacheKey, first block.Offset, refs []block.Ref) bool {
	hash := key.hash()
	for i := range refs {
		at := first + block.Offset(i)
		slot := s.slot(hash, at)
		if slot.version != key.version || slot.offset != at {
			return false
		}
		refs[i] = slot.ref
	}
	return true
}

// update follows a write.
func (s *seeks) update(key cacheKey, first block.Offset, refs []block.Ref) {
	hash := key.hash()
	for i, ref := range refs {
		at := first + block.Offset(i)
		if slot := s.slot(hash, at); slot.offset == at && slot.version == key.version {
			slot.ref = ref
		}
	}
}

// missesOf returns the count for the page with some hash.
func (s *seeks) missesOf(pageHash uint64) *missed {
	m, check := &s.missed[uint32(pageHash)%uint32(len(s.missed))], uint16(pageHash>>32)
	if m.check != check {
		*m = missed{check: check}
	}
	return m
}

// remember enters a seek.
func (s *seeks) remember(key cacheKey, first block.Offset, refs []block.Ref) {
	hash := key.hash()
	for i, ref := range refs {
		at := first + block.Offset(i)
		*s.slot(hash, at) = sought{key.version, at, ref}
	}
	s.missesOf(hash).seeks++
}

// isCheaper reports whether some blocks of a page that is not cached are best sought.
func (s *seeks) isCheaper(key cacheKey, blocks, lines int) bool {
	return blocks <= seekBlocks && int(s.missesOf(key.hash()).seeks) < min(pageSeeks+lines, math.MaxUint8)
}

// seek fills refs from the runs and the write stores, without materialising their page.
func (m *Map) seek(a Ancestry, first block.Offset, refs []block.Ref, noWait bool) error {
	b := pageBuilders.Get().(*pageBuilder)
	defer pageBuilders.Put(b)
	return m.consistently(func(v *lsm.View) error {
		if len(refs) == 1 {
			return b.loadOne(v, a, first, noWait)
		}
		return b.loadRange(v, a, first, len(refs), noWait)
	}, func() {
		b.overlay(m, a, PageOf(first))
		copy(refs, b.refs[first%PageBlocks:])
		m.seeks.remember(cacheKey{a[0], PageOf(first)}, first, refs)
	})
}
