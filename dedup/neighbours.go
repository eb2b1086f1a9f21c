package dedup

import (
	"sync/atomic"

	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

// Under a cap the filters know only a sample of the fingerprints. But duplicates come in the
// company in which they were first stored, so one hit on the sample leads to the others: a
// search reads the summary pages around each hit, and later searches look there too.

// neighbourSlots is over twice the entries of the summary cache.
const neighbourSlots = 1 << 17

// neighbours is what searches leave for the next ones.
type neighbours struct {
	// slots lead from a fingerprint to the slot of the summary cache that has had it. Each holds
	// more bits of the fingerprint above that slot's number. A newer entry replaces an older.
	slots [neighbourSlots]atomic.Uint32
	// hit says that the last block was found. The next may begin another stretch of duplicates,
	// so it is worth reading the runs for. That costs one lookup for each stretch.
	hit atomic.Bool
}

func (n *neighbours) locate(f *block.Fingerprint) (slot *atomic.Uint32, check uint32) {
	return &n.slots[word(f)%neighbourSlots], uint32(word(f)>>32) / cachedPages * cachedPages
}

// add enters a page of the summary cache. n may be nil.
func (n *neighbours) add(cacheSlot uint64, entries []segment.Entry) {
	for i := 0; n != nil && i < len(entries); i++ {
		slot, check := n.locate(&entries[i].Fingerprint)
		slot.Store(check + uint32(cacheSlot))
	}
}

// CapFilters bounds the memory of the filters; 0 sets no bound. While they need more, a Quick
// search may miss a block that is stored. It must be called before the index is used.
func (x *Index) CapFilters(bytes int64) {
	if bytes > 0 {
		x.neighbours = new(neighbours)
		x.table.CapFilters(bytes)
	}
}

// Sampling reports whether Find may miss a block that it would find after a hit nearby.
func (s *Search) Sampling() bool { return s.Quick && s.view.Capped() }

// findSampling is Find while the filters are cut short.
func (s *Search) findSampling(f *block.Fingerprint, found *segment.Location) bool {
	last, key := &s.index.neighbours.hit, s.index.prefixKey(f)
	afterHit := last.Load()
	hit := s.findNearby(f, found) || s.amongNeighbours(f, found)
	if !hit && (s.view.Suggests(key) || (afterHit || !s.Quick) && s.view.MayHold(key)) {
		if hit = s.findInTable(f, found); hit {
			s.lookAround()
		}
	}
	if hit != afterHit && !s.GaveUp {
		last.Store(hit)
	}
	return hit
}

// amongNeighbours looks for f in the summary pages that searches have read lately.
func (s *Search) amongNeighbours(f *block.Fingerprint, found *segment.Location) bool {
	x := s.index
	slot, check := x.neighbours.locate(f)
	number := slot.Load() - check
	if number >= cachedPages {
		return false
	}
	page := x.pages[number].Load()
	if page == nil {
		return false
	}
	if info := x.log.Table.Get(page.id.Segment); info.Salt != page.id.Salt || info.Flags&segment.Vacated != 0 {
		return false
	}
	if s.page, s.entries = page.id, page.entries; !s.scan(f, found) {
		return false
	}
	s.lookAround()
	return true
}

// lookAround reads the summary pages on both sides of a hit's.
func (s *Search) lookAround() {
	if len(s.entries) == 0 {
		return
	}
	before, after := s.page, s.page
	if before.Number > 0 {
		before.Number--
		s.summary(before)
	}
	after.Number++
	s.summary(after)
}
