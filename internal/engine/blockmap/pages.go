package blockmap

import (
	"iter"
	"slices"

	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

// window selects the entries of a line made in (after, upTo].
type window struct {
	line        snapshot.Line
	after, upTo snapshot.CP
	holes       bool
}

func (w window) holds(from snapshot.CP, ref block.Ref) bool {
	return w.after < from && from <= w.upTo && (w.holes || !ref.IsHole())
}

// Occupied yields the pages in [first, end) in which a version may have
// blocks. Its cost follows the entries, not the length of the range.
func (m *Map) Occupied(a Ancestry, first, end Page) iter.Seq2[Page, error] {
	windows := make([]window, len(a))
	for i, v := range a {
		windows[i] = window{line: v.Line, upTo: v.CP}
	}
	return m.pagesIn(windows, first, end)
}

// Diverged yields the pages in [first, end) in which two versions may differ.
// Its cost follows what was written between them.
func (m *Map) Diverged(a, b Ancestry, first, end Page) iter.Seq2[Page, error] {
	return m.pagesIn(append(notIn(b, a), notIn(a, b)...), first, end)
}

// Folded tells running scans that a fold has copied entries from some lines to another,
// so that they start again. It must be called before a merge can drop the originals.
func (m *Map) Folded() { m.folds.Add(1) }

// pagesIn scans the present map. What it has looked ahead at is void after a
// fold, so it then starts afresh from the last page that it gave.
func (m *Map) pagesIn(windows []window, first, end Page) iter.Seq2[Page, error] {
	return func(yield func(Page, error) bool) {
		for from := first; ; {
			folds := m.folds.Load()
			for page, err := range pagesIn(windows, from, end, m.look) {
				if err == nil && m.folds.Load() != folds {
					break
				}
				if from = page + 1; !yield(page, err) || err != nil {
					return
				}
			}
			if m.folds.Load() == folds {
				return
			}
		}
	}
}

// notIn returns the windows of the entries that b can see and a cannot.
func notIn(a, b Ancestry) (windows []window) {
	seen := make(map[snapshot.Line]snapshot.CP, len(a))
	for _, v := range a {
		seen[v.Line] = v.CP
	}
	for _, v := range b {
		if seen[v.Line] < v.CP {
			windows = append(windows, window{v.Line, seen[v.Line], v.CP, true})
		}
	}
	return windows
}

// maxLookAhead is the most pages that one scan finds. The first finds one,
// since a caller may want no more, and each further scan twice as many.
const maxLookAhead = 256

// looker returns, in order, the first pages in [first, end) that have an entry in a
// window. It returns fewer than wanted only if there are no more.
type looker func(w window, first, end Page, wanted int) ([]Page, error)

// pagesIn yields in order the pages in [first, end) with an entry in any window.
func pagesIn(windows []window, first, end Page, look looker) iter.Seq2[Page, error] {
	return func(yield func(Page, error) bool) {
		type lookout struct {
			found  []Page
			wanted int
			ended  bool
		}
		ahead := make([]lookout, len(windows))
		for from := first; from < end; {
			next := end
			for i := 0; i < len(windows) && next > from; i++ {
				l := &ahead[i]
				for len(l.found) > 0 && l.found[0] < from {
					l.found = l.found[1:]
				}
				if len(l.found) == 0 && !l.ended {
					var err error
					l.wanted = min(max(1, 2*l.wanted), maxLookAhead)
					if l.found, err = look(windows[i], from, end, l.wanted); err != nil {
						yield(0, err)
						return
					}
					l.ended = len(l.found) < l.wanted
				}
				if len(l.found) > 0 {
					next = min(next, l.found[0])
				}
			}
			if next == end || !yield(next, nil) {
				return
			}
			from = next + 1
		}
	}
}

// look is the looker of the present map. A line's entries pass from the write
// stores to the runs, so by looking in that order it misses none, whatever
// checkpoints come between.
func (m *Map) look(w window, first, end Page, wanted int) ([]Page, error) {
	m.mu.Lock()
	recent := m.active.look(w, first, end, wanted, m.frozen.look(w, first, end, wanted, nil))
	m.mu.Unlock()
	v := m.table.View()
	defer v.Release()
	found, err := lookIn(v)(w, first, end, wanted)
	found = append(found, recent...)
	slices.Sort(found)
	found = slices.Compact(found)
	return found[:min(len(found), wanted)], err
}

// lookIn returns the looker of some runs.
func lookIn(v *lsm.View) looker {
	return func(w window, first, end Page, wanted int) (found []Page, err error) {
		c := w.scan(v, first, end)
		for len(found) < wanted && c.Next() {
			if e := entryOf(&c.Record); w.holds(e.From, e.Ref) && (len(found) == 0 || found[len(found)-1] != PageOf(e.Offset)) {
				found = append(found, PageOf(e.Offset))
			}
		}
		return found, c.Close()
	}
}

// ReadBoth materialises one page of two versions at the same instant, without using the
// cache, so that a block being relocated has the same address in both.
func (m *Map) ReadBoth(a, b Ancestry, page Page) (*Refs, *Refs, error) {
	var x, y pageBuilder
	err := m.consistently(func(v *lsm.View) error {
		if err := x.load(v, a, page); err != nil {
			return err
		}
		return y.load(v, b, page)
	}, func() {
		x.overlay(m, a, page)
		y.overlay(m, b, page)
	})
	return &x.refs, &y.refs, err
}
