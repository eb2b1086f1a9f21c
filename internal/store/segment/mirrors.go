package segment

import (
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/store/wire"
)

func getMirrors(r *wire.Reader) (mirrors [allocator.MaxCopies - 1]allocator.Address) {
	for n := range mirrors {
		mirrors[n] = wire.Get[allocator.Address](r)
	}
	return mirrors
}

// copies returns where a segment's copies start, void ones included, and how many there are.
func (i *Info) copies(segment allocator.Address) (starts [allocator.MaxCopies]allocator.Address, n int) {
	starts[0] = segment
	for n = 1; n < len(starts) && i.Mirrors[n-1] != 0; n++ {
		starts[n] = i.Mirrors[n-1]
	}
	return starts, n
}

// Copies returns how many copies of the segment at an address are not void, and
// lie on a device that counts. Nil counts all.
func (i Info) Copies(at allocator.Address, counts func(allocator.DeviceID) bool) int {
	return i.group(at).copies(counts)
}

// Extents returns all the space that a segment holds.
func (t *Table) Extents(at allocator.Address, i Info) (extents []allocator.Extent) {
	starts, n := i.copies(at)
	for _, start := range starts[:n] {
		extents = append(extents, t.Extent(start))
	}
	return extents
}

// Touches reports whether any copy of a segment lies in one of some ranges.
func (t *Table) Touches(at allocator.Address, i Info, ranges []allocator.Extent) bool {
	starts, n := i.copies(at)
	return slices.ContainsFunc(starts[:n], func(start allocator.Address) bool { return slices.ContainsFunc(ranges, t.Extent(start).Overlaps) })
}

// Mirrored reports whether any segment may have more than one copy.
func (t *Table) Mirrored() bool { return t.mirrored.Load() }

// group is the segments whose copies lie on the same devices.
type group struct {
	devices [allocator.MaxCopies]allocator.DeviceID // 0 after the last
	void    uint8
}

func (i *Info) group(at allocator.Address) (g group) {
	starts, _ := i.copies(at)
	for n, start := range starts {
		g.devices[n] = start.Device()
	}
	g.void = i.Void
	return g
}

func (g group) copies(counts func(allocator.DeviceID) bool) (n int) {
	for c, id := range g.devices {
		if id != 0 && g.void&(1<<c) == 0 && (counts == nil || counts(id)) {
			n++
		}
	}
	return n
}

// account is called with mu held.
func (t *Table) account(at allocator.Address, i *Info, sign int64) {
	if i.State == Free {
		return
	}
	g := i.group(at)
	usage := t.groups[g]
	t.total.Add(i.Usage(), sign)
	if usage.Add(i.Usage(), sign); usage.Segments == 0 {
		delete(t.groups, g)
	} else {
		t.groups[g] = usage
	}
	if i.Mirrors[0] != 0 || i.Void != 0 {
		t.mirrored.Store(true)
	}
}

// Usage returns the totals of the copies on one device or, for 0, those of the
// pool, with each segment counted once.
func (t *Table) Usage(id allocator.DeviceID) (sum Usage) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if id == 0 {
		return t.total
	}
	for g, usage := range t.groups {
		if slices.Contains(g.devices[:], id) {
			sum.Add(usage, 1)
		}
	}
	return sum
}

// UsageWhere returns the totals of the segments whose number of Copies wanted accepts.
func (t *Table) UsageWhere(counts func(allocator.DeviceID) bool, wanted func(copies int) bool) (sum Usage) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for g, usage := range t.groups {
		if wanted(g.copies(counts)) {
			sum.Add(usage, 1)
		}
	}
	return sum
}

// VoidSince makes void the copies on a device of the segments that were not yet
// complete at some age.
func (t *Table) VoidSince(id allocator.DeviceID, age Age) {
	for at, info := range t.All() {
		if g := info.group(at); slices.Contains(g.devices[:], id) && (info.Born >= age || info.State != Sealed) {
			t.Update(at, func(i *Info) { i.Void |= 1 << slices.Index(g.devices[:], id) })
		}
	}
}
