package segment

import (
	"dedupvol/allocator"
	"dedupvol/internal/store/redundancy"
)

// The table adds its segments up by Shape, so that it can say at once what the loss of some
// devices would cost.

// Strength returns that of the segment at an address; see redundancy.Shape.
func (i Info) Strength(at allocator.Address, counts func(allocator.DeviceID) bool) int {
	return i.Mirrors.Of(at).Shape().Strength(counts)
}

// Extents returns all the space that a segment holds.
func (t *Table) Extents(at allocator.Address, i Info) []allocator.Extent {
	return i.Mirrors.Of(t.Extent(at).Start).Extents(t.segmentBytes)
}

// Touches reports whether any of the space that a segment holds lies in one of some ranges.
func (t *Table) Touches(at allocator.Address, i Info, ranges []allocator.Extent) bool {
	return i.Mirrors.Of(t.Extent(at).Start).Touches(t.segmentBytes, ranges)
}

// Mirrored reports whether any segment may lie elsewhere than at its own address too.
func (t *Table) Mirrored() bool { return t.mirrored.Load() }

// account adds a segment to the totals, or takes it off. It is called with mu held.
func (t *Table) account(at allocator.Address, i *Info, sign int64) {
	if i.State == Free {
		return
	}
	shape := i.Mirrors.Of(at).Shape()
	usage := t.shapes[shape]
	t.total.Add(i.Usage(), sign)
	if usage.Add(i.Usage(), sign); usage.Segments == 0 {
		delete(t.shapes, shape)
	} else {
		t.shapes[shape] = usage
	}
	if e, has := i.SummaryCopyExtent(); has {
		if t.summaryCopyBytes == nil {
			t.summaryCopyBytes = map[allocator.DeviceID]int64{}
		}
		t.summaryCopyBytes[e.Start.Device()] += sign * e.Bytes()
	}
	if i.Mirrors != (redundancy.Mirrors{}) {
		t.mirrored.Store(true)
	}
}

func (t *Table) usageOf(wanted func(redundancy.Shape) bool) (sum Usage) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for shape, usage := range t.shapes {
		if wanted(shape) {
			sum.Add(usage, 1)
		}
	}
	return sum
}

// Usage returns the totals of the segments that hold space on one device or, for 0, those
// of the pool, with each segment counted once.
func (t *Table) Usage(id allocator.DeviceID) Usage {
	if id != 0 {
		return t.usageOf(func(s redundancy.Shape) bool { return s.Uses(id) })
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.total
}

// UsageWhere returns the totals of the segments whose Strength wanted accepts.
func (t *Table) UsageWhere(counts func(allocator.DeviceID) bool, wanted func(strength int) bool) Usage {
	return t.usageOf(func(s redundancy.Shape) bool { return wanted(s.Strength(counts)) })
}

// VoidSince makes void what a device holds of the segments that were not yet complete at some age.
func (t *Table) VoidSince(id allocator.DeviceID, age Age) {
	for at, info := range t.All() {
		if info.Born >= age || info.State != Sealed {
			t.Update(at, func(i *Info) { i.Mirrors = i.Mirrors.Of(at).WithoutDevice(id).Mirrors() })
		}
	}
}
