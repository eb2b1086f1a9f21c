package blockmap

import (
	"iter"
	"slices"

	"github.com/google/btree"

	"dedupvol/internal/store/block"
	"dedupvol/snapshot"
)

type pageKey struct {
	line snapshot.Line
	page Page
}

type change struct {
	ref, old block.Ref
	from     snapshot.CP
	slot     uint8
}

// writeStore holds the changes made since a checkpoint.
type writeStore struct {
	changes map[pageKey][]change // in the order in which they were made
	order   *btree.BTreeG[pageKey]
}

func newWriteStore() *writeStore {
	return &writeStore{map[pageKey][]change{}, btree.NewG(32, func(a, b pageKey) bool {
		return a.line < b.line || a.line == b.line && a.page < b.page
	})}
}

func (s *writeStore) write(key pageKey, now snapshot.CP, firstSlot int, old, refs []block.Ref) {
	changes, known := s.changes[key]
	if !known {
		s.order.ReplaceOrInsert(key)
	}
	for n, ref := range refs {
		if ref != old[n] {
			changes = append(slices.Grow(changes, len(refs)-n), change{ref, old[n], now, uint8(firstSlot + n)})
		}
	}
	s.changes[key] = changes
}

// all yields, in key order, what the changes of each slot and consistency
// point come to, unless that is nothing.
func (s *writeStore) all() iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		var sorted []uint64 // slot above index
		s.order.Ascend(func(key pageKey) bool {
			changes := s.changes[key]
			sorted = sorted[:0]
			for i, c := range changes {
				sorted = append(sorted, uint64(c.slot)<<32|uint64(i))
			}
			slices.Sort(sorted)
			for rest := sorted; len(rest) > 0; {
				first := &changes[uint32(rest[0])]
				last := first
				for ; len(rest) > 0 && changes[uint32(rest[0])].slot == first.slot && changes[uint32(rest[0])].from == first.from; rest = rest[1:] {
					last = &changes[uint32(rest[0])]
				}
				if last.ref != first.old && !yield(Entry{key.line, key.page.First() + block.Offset(last.slot), last.from, last.ref}) {
					return false
				}
			}
			return true
		})
	}
}

// look appends the first pages in [first, end) with an entry in w, up to so many.
func (s *writeStore) look(w window, first, end Page, wanted int, found []Page) []Page {
	s.order.AscendRange(pageKey{w.line, first}, pageKey{w.line, end}, func(key pageKey) bool {
		if slices.ContainsFunc(s.changes[key], func(c change) bool { return w.holds(c.from, c.ref) }) {
			found, wanted = append(found, key.page), wanted-1
		}
		return wanted > 0
	})
	return found
}
