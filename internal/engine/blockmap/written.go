package blockmap

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"

	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

// Era changes whenever blocks have been relocated. A Ref that was read from the map is as good
// as one in a cached page for as long as Era returns what it did before that read. It is never 0.
type Era uint64

// Era returns the present era.
func (m *Map) Era() Era { return Era(m.relocations.Load() + 1) }

// Increment is what a snapshot has over an earlier version that lacks only entries of the
// snapshot's own line: the usual case of one snapshot and the next, or of a clone and its origin.
// Those entries are the difference, so no page of either version has to be materialised.
type Increment struct{ window window }

// IncrementOver returns what a snapshot has over base, which may be nil for an empty disk.
// It reports false if the two differ in any other way.
func IncrementOver(base, snap Ancestry) (Increment, bool) {
	added := notIn(base, snap)
	if len(added) != 1 || added[0].line != snap[0].Line || snap[0].CP == snapshot.Head || len(notIn(snap, base)) > 0 {
		return Increment{}, false
	}
	return Increment{added[0]}, true
}

// Written returns in order the last entry of each offset in an increment, for the pages in
// [first, end). It chooses end so that there are not many more than wanted; EndPage means that
// there are no more. An entry may restore what the earlier version had.
func (m *Map) Written(in Increment, first Page, wanted int) (entries []Entry, end Page, err error) {
	// As in look, the write stores come first, so that a checkpoint in between hides nothing.
	m.mu.Lock()
	frozen, end := m.frozen.written(in.window, first, EndPage, wanted)
	active, end := m.active.written(in.window, first, end, wanted)
	m.mu.Unlock()
	v := m.table.View()
	defer v.Release()
	c := in.window.scan(v, first, end)
	for c.Next() {
		e := entryOf(&c.Record)
		if n := len(entries); n >= wanted && PageOf(e.Offset) != PageOf(entries[n-1].Offset) {
			end = PageOf(e.Offset)
			break
		}
		if in.window.holds(e.From, e.Ref) {
			entries = append(entries, e)
		}
	}
	if err := c.Close(); err != nil {
		return nil, end, err
	}
	if len(frozen)+len(active) > 0 {
		entries = slices.DeleteFunc(slices.Concat(entries, frozen, active), func(e Entry) bool { return PageOf(e.Offset) >= end })
		slices.SortStableFunc(entries, func(a, b Entry) int { return cmp.Compare(a.Offset, b.Offset) })
	}
	last := entries[:0]
	for i, e := range entries {
		if i+1 == len(entries) || entries[i+1].Offset != e.Offset {
			last = append(last, e)
		}
	}
	return last, end, nil
}

// CountDiverged returns, for each pair of versions, about how many blocks they differ in: the
// entries that only one of them sees. It goes through each line once, however many pairs lie on it.
func (m *Map) CountDiverged(ctx context.Context, pairs [][2]Ancestry) ([]int64, error) {
	windows, spans := make([][]window, len(pairs)), map[snapshot.Line]window{}
	for i, p := range pairs {
		windows[i] = append(notIn(p[0], p[1]), notIn(p[1], p[0])...)
		for _, w := range windows[i] {
			if span, known := spans[w.line]; known {
				w.after, w.upTo = min(w.after, span.after), max(w.upTo, span.upTo)
			}
			spans[w.line] = w
		}
	}
	made, counts := map[snapshot.Line]map[snapshot.CP]int64{}, make([]int64, len(pairs))
	for _, line := range slices.Sorted(maps.Keys(spans)) {
		var err error
		if made[line], err = m.countByCP(ctx, spans[line]); err != nil {
			return counts, err
		}
	}
	for i := range pairs {
		for _, w := range windows[i] {
			for cp, n := range made[w.line] {
				if w.after < cp && cp <= w.upTo {
					counts[i] += n
				}
			}
		}
	}
	return counts, nil
}

// countByCP counts the entries in a window. A checkpoint meanwhile may make it count some twice.
func (m *Map) countByCP(ctx context.Context, w window) (map[snapshot.CP]int64, error) {
	m.mu.Lock()
	frozen, _ := m.frozen.written(w, 0, EndPage, math.MaxInt)
	active, _ := m.active.written(w, 0, EndPage, math.MaxInt)
	m.mu.Unlock()
	made := map[snapshot.CP]int64{}
	for _, e := range append(frozen, active...) {
		made[e.From]++
	}
	v := m.table.View()
	defer v.Release()
	c := w.scan(v, 0, EndPage)
	for ctx.Err() == nil && c.Next() {
		if e := entryOf(&c.Record); w.holds(e.From, e.Ref) {
			made[e.From]++
		}
	}
	return made, cmp.Or(c.Close(), ctx.Err())
}

// scan returns a cursor over the pages in [first, end), which passes over most of what lies outside w.
func (w window) scan(v *lsm.View, first, end Page) *lsm.Cursor {
	return scan(v, w.line, first, end).Stamped(lsm.Stamps{Least: uint64(w.after) + 1, Greatest: uint64(w.upTo)})
}

// written returns the changes in w, page by page and there in the order in which they were made.
// It stops before the first page beyond those that were wanted, and returns that, or else end.
func (s *writeStore) written(w window, first, end Page, wanted int) (entries []Entry, stop Page) {
	stop = end
	s.order.AscendRange(pageKey{w.line, first}, pageKey{w.line, end}, func(key pageKey) bool {
		if len(entries) >= wanted {
			stop = key.page
			return false
		}
		for _, c := range s.changes[key] {
			if w.holds(c.from, c.ref) {
				entries = append(entries, Entry{w.line, key.page.First() + block.Offset(c.slot), c.from, c.ref})
			}
		}
		return true
	})
	return entries, stop
}
