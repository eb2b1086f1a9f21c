package allocator

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
)

// MetadataRoom returns how many bytes TakeMetadata could give, reserve included.
func (a *Allocator) MetadataRoom() int64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	least := a.spread.Least
	return (a.free.open.replicable(least) + a.spare.open.replicable(least)) * int64(least) / int64(a.spread.Wanted)
}

// ClaimMetadata takes the given pages of one segment, which must be free.
func (a *Allocator) ClaimMetadata(e Extent) error {
	a.mu.Lock()
	defer a.unlock()
	segment := a.Segment(e.Start)
	if a.free.holds(segment) && e.End <= segment.End {
		a.makeMetadataSegment(segment)
	}
	if e.End > segment.End || !a.spare.holds(e) {
		return fmt.Errorf("extent %v is not free", e)
	}
	a.takePages(e)
	return nil
}

// TakeMetadata takes one extent, from a page up to bytes long. It uses the device avoid
// only if no other has room. It may use the reserve.
func (a *Allocator) TakeMetadata(bytes int64, avoid DeviceID) (Extent, bool) {
	a.mu.Lock()
	defer a.unlock()
	return a.takeMetadata(bytes, func(d DeviceID) bool { return d != avoid }, nil, false)
}

// takeMetadata takes pages on a device that apart accepts or, failing that, on any. To
// get such a device it uses a segment of the reserve only if needed is set. It tries those of class first.
func (a *Allocator) takeMetadata(bytes int64, apart, class func(DeviceID) bool, needed bool) (Extent, bool) {
	for _, allowed := range append(a.inOrder(apart, class), nil) {
		e, ok := a.spare.open.first(emptiest(a.spare.open, allowed))
		if !ok {
			if e, ok = a.nextSegment(allowed); !ok || allowed != nil && !needed && a.countAvailable() <= 0 {
				continue
			}
			a.makeMetadataSegment(e)
		}
		e.End = min(e.End, e.Start.Add(bytes), a.Segment(e.Start).End)
		a.takePages(e)
		return e, true
	}
	return Extent{}, false
}

// makeMetadataSegment turns a free segment into a metadata segment whose pages are all spare.
func (a *Allocator) makeMetadataSegment(segment Extent) {
	a.free.remove(segment)
	a.spare.add(segment, a.fences)
	a.metadata[segment.Start] = 0
}

func (a *Allocator) takePages(e Extent) {
	a.spare.remove(e)
	a.metadata[a.Segment(e.Start).Start] += e.Bytes()
}

// SparseMetadata returns up to limit of the emptiest metadata segments, such that the
// unused pages of the others can take their content and leave the reserve whole.
func (a *Allocator) SparseMetadata(limit int) (segments []Extent) {
	a.mu.Lock()
	defer a.mu.Unlock()
	starts := slices.SortedFunc(maps.Keys(a.metadata), func(x, y Address) int {
		return cmp.Or(cmp.Compare(a.metadata[x], a.metadata[y]), cmp.Compare(x, y))
	})
	spare := maps.Clone(a.spare.open.bytes)
	for _, at := range starts {
		if e := a.Segment(at); len(segments) < limit && a.fences.overlap(e) == 0 {
			if spare[at.Device()] -= a.segmentBytes; a.leavesReserve(spare, at.Device()) {
				segments = append(segments, e)
			} else {
				spare[at.Device()] += a.segmentBytes
			}
		}
	}
	return segments
}

// leavesReserve reports whether spare, the unused metadata bytes by device, still covers
// the reserve after the device shrunk has given up a segment. With several copies that
// device must have room itself, since its pages may not move to another.
func (a *Allocator) leavesReserve(spare map[DeviceID]int64, shrunk DeviceID) bool {
	return Replicable(spare, a.spread.Least) >= min(a.scaledReserve(), a.spare.open.replicable(a.spread.Least)) &&
		(a.spread.Least == 1 && Replicable(spare, 1) >= a.scaledReserve() || a.spread.Least > 1 && spare[shrunk] >= 0)
}

// TakeMetadataCopies takes one extent for each copy, on different devices as far as
// there is room. All have the same length, from a page up to bytes. It may use the
// reserve.
func (a *Allocator) TakeMetadataCopies(bytes int64, copies int) (taken []Extent, ok bool) {
	return a.TakeMetadataWithSpare(bytes, copies, false)
}

// TakeMetadataWithSpare is TakeMetadataCopies. In a pool of both classes the copies go to fast
// devices, but if spare is set the last goes to a slow one.
func (a *Allocator) TakeMetadataWithSpare(bytes int64, copies int, spare bool) (taken []Extent, ok bool) {
	a.mu.Lock()
	defer a.unlock()
	apart := func(d DeviceID) bool { return !slices.ContainsFunc(taken, Whole(d).Overlaps) }
	for len(taken) < copies {
		e, ok := a.takeMetadata(bytes, apart, a.metadataClass(len(taken), copies, spare), len(taken) > 0 && len(taken) < a.spread.Least)
		if !ok {
			for _, e := range taken {
				a.put(e)
			}
			return nil, false
		}
		taken, bytes = append(taken, e), e.Bytes()
	}
	for i, e := range taken {
		if taken[i].End = e.Start.Add(bytes); taken[i].End < e.End {
			a.put(Extent{taken[i].End, e.End})
		}
	}
	return taken, true
}
