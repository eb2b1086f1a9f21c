package dedup

import (
	"math"
	"slices"

	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/segment"
)

// cachedPages is the size of the summary cache, at about 5 KiB a page.
const cachedPages = 512

const prefetchBatch = 64

type summaryPage struct {
	id      segment.PageID
	entries []segment.Entry
}

func (s *Search) summary(id segment.PageID) []segment.Entry {
	x := s.index
	number := (uint64(id.Salt) + uint64(id.Number)) % cachedPages
	slot := &x.pages[number]
	if p := slot.Load(); p != nil && p.id == id {
		return p.entries
	}
	read := x.log.Page
	if s.NoWait {
		read = x.log.TryPage
	}
	entries, growing, err := read(id)
	if s.noteFailure(err); err == nil && !growing {
		slot.Store(&summaryPage{id, entries})
		x.neighbours.add(number, entries)
	}
	return entries
}

// Search looks up the blocks of one write. Duplicates tend to come in the
// order in which they were first stored, so after a hit it reads on in that
// summary and leaves the table alone.
type Search struct {
	// NoWait makes Find miss rather than wait for a device. GaveUp is then set.
	NoWait, GaveUp bool
	// Quick lets Find miss a block rather than read every run, where a cap has taken the part
	// of the filters that would know of it.
	Quick bool

	index  *Index
	view   *lsm.View
	usable func(*segment.Location) bool

	page    segment.PageID
	entries []segment.Entry
	next    int
	touched uint64 // keeps the compiler from dropping Prefetch's loads
}

// NewSearch begins a search, which must be closed. Copies that usable turns
// down are passed over.
func (x *Index) NewSearch(usable func(*segment.Location) bool) Search {
	return Search{index: x, view: x.table.View(), usable: usable}
}

// Close ends the search.
func (s *Search) Close() { s.view.Release() }

// Prefetch brings into the processor's cache what looking these up will need.
// Each lookup alone would wait for its cache misses in turn; here they overlap.
func (s *Search) Prefetch(fingerprints []block.Fingerprint) {
	x := s.index
	var keys [prefetchBatch]uint64
	for part := range slices.Chunk(fingerprints, prefetchBatch) {
		x.mu.Lock()
		for i := range part {
			keys[i] = word(&part[i]) >> x.shift
			s.touched += uint64(x.active.touch(&part[i]) + x.frozen.touch(&part[i]))
		}
		x.mu.Unlock()
		s.touched += s.view.TouchFilters(keys[:len(part)])
	}
}

func (s *Search) noteFailure(err error) { s.GaveUp = s.GaveUp || s.NoWait && err != nil }

// Find looks for a usable copy of a block.
func (s *Search) Find(f *block.Fingerprint, found *segment.Location) bool {
	if s.view.Capped() {
		return s.findSampling(f, found)
	}
	return s.findNearby(f, found) || s.view.MayHold(s.index.prefixKey(f)) && s.findInTable(f, found)
}

func (x *Index) prefixKey(f *block.Fingerprint) lsm.Key { return lsm.Key{word(f) >> x.shift} }

// findNearby looks behind the last hit, and among the blocks since the last checkpoint.
func (s *Search) findNearby(f *block.Fingerprint, found *segment.Location) bool {
	return s.follow(f, found) || s.index.Recent(f, found) && s.usable(found)
}

func (s *Search) findInTable(f *block.Fingerprint, found *segment.Location) bool {
	prefix := s.index.prefixKey(f)[0]
	c := s.view.Scan(lsm.Key{prefix}, lsm.Key{prefix, math.MaxUint64})
	if s.NoWait {
		c.NoWait()
	}
	defer func() { s.noteFailure(c.Close()) }() // a damaged run is a miss; check reports it
	for c.Next() {
		id, current := s.index.page(&c.Record.Key)
		if !current {
			continue
		}
		s.page, s.entries = id, s.summary(id)
		hit := s.scan(f, found)
		if !hit || s.index.log.Table.Get(id.Segment).Flags&segment.Vacated != 0 {
			s.entries = nil
		}
		if hit {
			return true
		}
	}
	return false
}

// follow looks for f in the summary of the last hit: at the entry after that hit, and
// then in the rest of the page.
func (s *Search) follow(f *block.Fingerprint, found *segment.Location) bool {
	if len(s.entries) == 0 {
		return false
	}
	if s.next == len(s.entries) {
		s.page.Number++
		s.entries, s.next = s.summary(s.page), 0
	}
	return s.next < len(s.entries) && s.try(s.next, f, found) || s.scan(f, found)
}

func (s *Search) scan(f *block.Fingerprint, found *segment.Location) bool {
	for i := range s.entries {
		if word(&s.entries[i].Fingerprint) == word(f) && s.try(i, f, found) {
			return true
		}
	}
	return false
}

func (s *Search) try(i int, f *block.Fingerprint, found *segment.Location) bool {
	if s.entries[i].Fingerprint != *f {
		return false
	}
	*found, s.next = segment.Location{Entry: s.entries[i], Page: s.page}, i+1
	return s.usable(found)
}
