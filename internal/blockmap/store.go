package blockmap

import (
	"iter"
	"slices"
	"sort"

	"github.com/google/btree"

	"dedupvol/internal/block"
	"dedupvol/snapshot"
)

type pageKey struct {
	line snapshot.Line
	page Page
}

type change struct {
	ref    block.Ref
	before block.Ref // what the slot held when the consistency point began
	from   snapshot.CP
	slot   uint8
}

// writeStore holds the entries made since a checkpoint.
type writeStore struct {
	changes map[pageKey][]change // by slot, then from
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
	end := sort.Search(len(changes), func(i int) bool { return int(changes[i].slot) >= firstSlot })
	for n, ref := range refs {
		slot := uint8(firstSlot + n)
		for end < len(changes) && changes[end].slot <= slot {
			end++
		}
		switch last := end - 1; {
		case ref == old[n]:
		case last < 0 || changes[last].slot != slot || changes[last].from != now:
			if len(changes) == cap(changes) {
				changes = slices.Grow(changes, len(refs)-n)
			}
			changes = slices.Insert(changes, end, change{ref, old[n], now, slot})
			end++
		case ref == changes[last].before:
			changes = slices.Delete(changes, last, end)
			end--
		default:
			changes[last].ref = ref
		}
	}
	s.changes[key] = changes
}

// all yields the entries in key order.
func (s *writeStore) all() iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		s.order.Ascend(func(key pageKey) bool {
			for _, c := range s.changes[key] {
				if !yield(Entry{key.line, key.page.First() + block.Offset(c.slot), c.from, c.ref}) {
					return false
				}
			}
			return true
		})
	}
}

// next returns the first page in [first, end) with an entry in w, or end.
func (s *writeStore) next(w window, first, end Page) Page {
	s.order.AscendRange(pageKey{w.line, first}, pageKey{w.line, end}, func(key pageKey) bool {
		found := slices.ContainsFunc(s.changes[key], func(c change) bool { return w.holds(c.from, c.ref) })
		if found {
			end = key.page
		}
		return !found
	})
	return end
}
