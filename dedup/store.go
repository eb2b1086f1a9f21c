package dedup

import (
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

// writeStore is an open-addressed hash table that keeps its memory from one
// checkpoint to the next.
type writeStore struct {
	entries []segment.Location
	slots   []slot // a power of two of them, at most half in use
}

type slot struct {
	check uint32 // more of the fingerprint, to spare a look at the entry
	entry uint32 // its index plus one
}

func (s *writeStore) find(f *block.Fingerprint) *slot {
	w, mask := word(f), uint64(len(s.slots)-1)
	for i := w; ; i++ {
		at := &s.slots[i&mask]
		if at.entry == 0 || at.check == uint32(w>>32) && s.entries[at.entry-1].Fingerprint == *f {
			return at
		}
	}
}

func (s *writeStore) get(f *block.Fingerprint, found *segment.Location) bool {
	if len(s.entries) == 0 {
		return false
	}
	at := s.find(f)
	if at.entry != 0 {
		*found = s.entries[at.entry-1]
	}
	return at.entry != 0
}

// touch loads the slot where a search for f begins.
func (s *writeStore) touch(f *block.Fingerprint) uint32 {
	if len(s.entries) == 0 {
		return 0
	}
	return s.slots[word(f)&uint64(len(s.slots)-1)].entry
}

func (s *writeStore) put(l *segment.Location) {
	if 2*len(s.entries) >= len(s.slots) {
		s.slots = make([]slot, max(2*len(s.slots), 1024))
		for i := range s.entries {
			s.link(i)
		}
	}
	s.entries = append(s.entries, *l)
	s.link(len(s.entries) - 1)
}

func (s *writeStore) link(i int) {
	f := &s.entries[i].Fingerprint
	*s.find(f) = slot{uint32(word(f) >> 32), uint32(i + 1)}
}

func (s *writeStore) reset() {
	s.entries = s.entries[:0]
	clear(s.slots)
}
