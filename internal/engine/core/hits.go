package core

import (
	"slices"

	"dedupvol/allocator"
	"dedupvol/dedup"
	"dedupvol/internal/engine/reading"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

// Step 3 of a write: which of its blocks are stored already, and may be shared?

// hitFilter says which stored copies a write may share.
type hitFilter struct {
	core    *Core
	open    segment.PageID      // the last page whose segment was found open to deduplication
	refused []allocator.Address // by a move
	sawBad  bool
}

func (h *hitFilter) usable(l *segment.Location) bool {
	if h.core.stores.Bad.Has(l.Address) {
		h.sawBad = true
		return false
	}
	if slices.Contains(h.refused, l.Address) {
		return false
	}
	if l.Page.Segment != h.open.Segment || l.Page.Salt != h.open.Salt {
		if info := h.core.stores.Segments.Get(l.Address); info.State == segment.Free || info.Salt != l.Page.Salt || info.Flags&segment.Closed != 0 {
			return false
		}
		h.open = l.Page
	}
	return true
}

// noteRefusedHits reports whether the lookups found blocks that a move is leaving behind.
// The next lookups pass over those, and may find another copy. The caller holds writers.
func (w *write) noteRefusedHits() (found bool) {
	moves := w.disk.core.moves
	for i := 0; i < len(w.blocks) && len(moves) > 0; i++ {
		if b := &w.blocks[i]; b.found && !moves.admit(b.ref()) {
			w.hits.refused, found = append(w.hits.refused, b.copy.Address), true
		}
	}
	return found
}

func (w *write) lookUp() error {
	if w.purpose() == space.Trimming {
		return nil
	}
	c := w.disk.core
	defer c.reader.Enter().RUnlock() // a lookup reads summaries, and perhaps blocks
	w.hits = hitFilter{core: c, refused: w.hits.refused, sawBad: w.hits.sawBad}
	search := c.stores.Index.NewSearch(w.usable)
	defer search.Close()
	// What replication brings was just found by an exact search, and must not be stored again.
	search.NoWait, search.Quick = w.noWait, len(w.known.Exported) == 0
	prefetched := false
	for i := range w.blocks {
		b := &w.blocks[i]
		if b.zero {
			continue
		}
		if b.found = search.Find(&w.fingerprints[i], &b.copy); b.found {
			continue
		}
		if search.GaveUp {
			return reading.ErrWouldWait
		}
		// A run of duplicates needs no filters, so they are fetched from the first miss on.
		if rest := w.fingerprints[i+1 : len(w.blocks)]; !prefetched && len(rest) > 0 {
			search.Prefetch(rest)
			prefetched = true
		}
		w.pack(i)
	}
	if search.Sampling() {
		w.lookBack(&search)
	}
	if c.stores.Settings().VerifyDuplicates {
		return w.verifyHits()
	}
	return nil
}

// lookBack looks again for the blocks that were missed before a hit. The filters did not know
// of them, but they may be listed beside that hit.
func (w *write) lookBack(search *dedup.Search) {
	for i, hit := len(w.blocks)-1, false; i >= 0; i-- {
		if b := &w.blocks[i]; b.found {
			hit = true
		} else if hit && !b.zero {
			b.found = search.Find(&w.fingerprints[i], &b.copy)
		}
	}
}

// verifyHits reads the stored blocks that a write is about to share. If one has no good copy,
// it returns errAgain: the next lookup passes over that block, so the write is stored anew,
// and then heals the block's owners.
func (w *write) verifyHits() error {
	refs := w.refs[:len(w.blocks)]
	for i := range w.blocks {
		if refs[i] = (block.Ref{}); w.blocks[i].found {
			refs[i] = w.blocks[i].ref()
		}
	}
	differing, err := w.disk.core.reader.Compare(refs, w.data, w.noWait)
	if w.hits.refused = append(w.hits.refused, differing...); len(differing) > 0 {
		return errAgain
	}
	return err
}
