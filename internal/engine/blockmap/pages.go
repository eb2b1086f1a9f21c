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
	return m.pages(windows, first, end)
}

// Diverged yields the pages in [first, end) in which two versions may differ.
func (m *Map) Diverged(a, b Ancestry, first, end Page) iter.Seq2[Page, error] {
	var windows []window
	for _, pair := range [][2]Ancestry{{a, b}, {b, a}} {
		for _, v := range pair[0] {
			w := window{line: v.Line, upTo: v.CP, holes: true}
			if i := slices.IndexFunc(pair[1], func(o snapshot.Version) bool { return o.Line == v.Line }); i >= 0 {
				w.after = pair[1][i].CP
			}
			if w.after < w.upTo {
				windows = append(windows, w)
			}
		}
	}
	return m.pages(windows, first, end)
}

func (m *Map) pages(windows []window, first, end Page) iter.Seq2[Page, error] {
	return func(yield func(Page, error) bool) {
		ahead := make([]Page, len(windows)) // each window's next page
		for from := first; from < end; {
			next := end
			for i := 0; i < len(windows) && next > from; i++ {
				if ahead[i] <= from {
					var err error
					if ahead[i], err = m.next(windows[i], from, end); err != nil {
						yield(0, err)
						return
					}
				}
				next = min(next, ahead[i])
			}
			if next == end || !yield(next, nil) {
				return
			}
			from = next + 1
		}
	}
}

func (m *Map) next(w window, first, end Page) (next Page, err error) {
	err = m.consistently(func(v *lsm.View) error {
		next = end
		c := scan(v, w.line, first, end)
		for next == end && c.Next() {
			if e := entryOf(&c.Record); w.holds(e.From, e.Ref) {
				next = PageOf(e.Offset)
			}
		}
		return c.Close()
	}, func() { next = m.active.next(w, first, m.frozen.next(w, first, next)) })
	return next, err
}

// ReadBoth materialises one page of two versions at the same instant and past
// the cache, so that a block being relocated has one address in both.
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
