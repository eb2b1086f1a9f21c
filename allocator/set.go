package allocator

import (
	"iter"
	"slices"

	"github.com/google/btree"
)

// extentSet is a set of addresses, held as disjoint extents that do not touch.
type extentSet struct {
	tree  *btree.BTreeG[Extent]
	bytes map[DeviceID]int64
}

func newExtentSet() *extentSet {
	return &extentSet{
		tree:  btree.NewG(16, func(a, b Extent) bool { return a.End < b.End }),
		bytes: map[DeviceID]int64{},
	}
}

// within yields the parts of the set that lie in e, in order.
func (s *extentSet) within(e Extent) iter.Seq[Extent] {
	return func(yield func(Extent) bool) {
		s.tree.AscendGreaterOrEqual(Extent{End: e.Start + 1}, func(x Extent) bool {
			return x.Start < e.End && yield(x.Clip(e))
		})
	}
}

// overlap returns how many bytes of e are in the set.
func (s *extentSet) overlap(e Extent) (bytes int64) {
	for x := range s.within(e) {
		bytes += x.Bytes()
	}
	return bytes
}

// add puts e, which lies on one device, into the set.
func (s *extentSet) add(e Extent) {
	s.remove(e)
	s.bytes[e.Start.Device()] += e.Bytes()
	for _, x := range s.overlapping(Extent{e.Start - 1, e.End + 1}) {
		if x.Start.Device() == e.Start.Device() {
			s.tree.Delete(x)
			e = Extent{min(e.Start, x.Start), max(e.End, x.End)}
		}
	}
	s.tree.ReplaceOrInsert(e)
}

// remove takes whatever the set has of e out of it.
func (s *extentSet) remove(e Extent) {
	for _, x := range s.overlapping(e) {
		s.tree.Delete(x)
		s.bytes[x.Start.Device()] -= x.Clip(e).Bytes()
		if x.Start < e.Start {
			s.tree.ReplaceOrInsert(Extent{x.Start, e.Start})
		}
		if e.End < x.End {
			s.tree.ReplaceOrInsert(Extent{e.End, x.End})
		}
	}
}

// overlapping returns, unclipped, the extents that share a byte with e.
func (s *extentSet) overlapping(e Extent) (found []Extent) {
	s.tree.AscendGreaterOrEqual(Extent{End: e.Start + 1}, func(x Extent) bool {
		if x.Start < e.End {
			found = append(found, x)
		}
		return x.End < e.End
	})
	return found
}

// first returns the lowest extent of the set on a device.
func (s *extentSet) first(device DeviceID) (Extent, bool) {
	for x := range s.within(Whole(device)) {
		return x, true
	}
	return Extent{}, false
}

func (s *extentSet) all() []Extent { return slices.Collect(s.within(Extent{0, ^Address(0)})) }

// fencedSet is free space, split into what may be handed out and what lies
// behind a fence.
type fencedSet struct{ open, closed *extentSet }

func newFencedSet() fencedSet { return fencedSet{newExtentSet(), newExtentSet()} }

func (f fencedSet) add(e Extent, fences *extentSet) {
	f.open.add(e)
	for x := range fences.within(e) {
		f.open.remove(x)
		f.closed.add(x)
	}
}

func (f fencedSet) remove(e Extent) {
	f.open.remove(e)
	f.closed.remove(e)
}

func (f fencedSet) holds(e Extent) bool { return f.open.overlap(e)+f.closed.overlap(e) == e.Bytes() }

func (f fencedSet) all() []Extent { return append(f.open.all(), f.closed.all()...) }

// refence sorts the space anew after the fences have changed.
func (f fencedSet) refence(fences *extentSet) {
	for _, e := range f.all() {
		f.remove(e)
		f.add(e, fences)
	}
}
