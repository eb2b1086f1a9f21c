package allocator

import (
	"fmt"
	"maps"
	"slices"
)

// Class says what a device is good for.
type Class uint8

// The classes. Their values are part of the pool's format.
const (
	FastClass Class = iota // it has no seeks, as an SSD
	SlowClass              // it is quick only in sequence, as a hard disk
)

func (c Class) String() string {
	if c == SlowClass {
		return "slow"
	}
	return "fast"
}

// MarshalText implements encoding.TextMarshaler.
func (c Class) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (c *Class) UnmarshalText(text []byte) error {
	for _, *c = range []Class{SlowClass, FastClass} {
		if string(text) == c.String() {
			return nil
		}
	}
	return fmt.Errorf("a device's class is fast or slow, not %q", text)
}

// Classes lists, by class, the devices that take new data.
type Classes struct{ Fast, Slow []DeviceID }

// Mixed reports whether there are devices of both classes. If not, classes decide no placement.
func (c Classes) Mixed() bool { return len(c.Fast) > 0 && len(c.Slow) > 0 }

// IsFast reports whether a device is among the fast ones.
func (c Classes) IsFast(id DeviceID) bool { return slices.Contains(c.Fast, id) }

// IsSlow reports whether a device is among the slow ones.
func (c Classes) IsSlow(id DeviceID) bool { return slices.Contains(c.Slow, id) }

// Equal reports whether both list the same devices in each class.
func (c Classes) Equal(o Classes) bool {
	return slices.Equal(c.Fast, o.Fast) && slices.Equal(c.Slow, o.Slow)
}

// Tier says how the copies of a segment are shared between the classes. A class with too
// few devices for its share leaves the rest to the other.
type Tier uint8

// The tiers.
const (
	FastTier  Tier = iota // all copies on fast devices, so that writing waits for no slow one
	SplitTier             // one copy on a fast device, to be read, and the others on slow ones
	SlowTier              // all copies on slow devices
)

// FastCopies returns how many of some number of copies a tier puts on fast devices.
func (c Classes) FastCopies(t Tier, copies int) int {
	share := [...]int{FastTier: copies, SplitTier: 1, SlowTier: 0}[t]
	return min(max(share, copies-len(c.Slow)), len(c.Fast))
}

// TierOf returns the tier of a segment that has so many copies, of which some are on fast devices.
func (c Classes) TierOf(fastCopies, copies int) Tier {
	for _, t := range []Tier{SlowTier, SplitTier} {
		if fastCopies <= c.FastCopies(t, copies) {
			return t
		}
	}
	return FastTier
}

// FreeOn returns the bytes of the free segments that each of some devices can hand out.
func (a *Allocator) FreeOn(devices []DeviceID) map[DeviceID]int64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	free := map[DeviceID]int64{}
	for _, id := range devices {
		free[id] = a.free.open.bytes[id]
	}
	return free
}

// chooseInTier is chooseCopies for a pool of both classes. It returns nothing if the tier
// cannot be had and r is strict, or if space is too short for a choice.
func (a *Allocator) chooseInTier(r Request, copies int) []Address {
	classes := a.spread.Classes
	fast := classes.FastCopies(r.Tier, copies)
	// Data leaves the metadata reserve free on each fast device, so that the tables stay there.
	hasFastRoom := func(d DeviceID) bool { return classes.IsFast(d) && a.free.open.bytes[d] > a.reserve }
	taken := a.chooseApart(r.First, copies, func(taken []Address) []func(DeviceID) bool {
		if countOn(taken, classes.IsFast) < fast {
			return []func(DeviceID) bool{hasFastRoom, classes.IsSlow}
		}
		return []func(DeviceID) bool{classes.IsSlow}
	})
	if r.Strict && (len(taken) < copies || countOn(taken, hasFastRoom) != fast || countOn(taken, classes.IsSlow) != copies-fast) {
		return nil
	}
	// Only the emptiest devices are sure to cost one available segment each time. Others can
	// cost one for each copy, which the reserves of a pool that is nearly full do not allow for.
	if lost := a.cost(taken); lost > 1 && a.Available()-lost < max(a.plenty, r.Keep) {
		return nil
	}
	return taken
}

// cost returns by how many segments taking some would lower Available.
func (a *Allocator) cost(taken []Address) int {
	left := maps.Clone(a.free.open.bytes)
	for _, at := range taken {
		left[at.Device()] -= a.segmentBytes
	}
	return int(a.free.open.replicable(a.spread.Least)/a.segmentBytes - Replicable(left, a.spread.Least)/a.segmentBytes)
}

func countOn(taken []Address, devices func(DeviceID) bool) (n int) {
	for _, at := range taken {
		if devices(at.Device()) {
			n++
		}
	}
	return n
}

// metadataClass returns the devices that suit one of some copies of metadata, or nil for all.
// A spare copy, which is the last, belongs on a slow device, and so outlives all the fast ones.
func (a *Allocator) metadataClass(n, copies int, spare bool) func(DeviceID) bool {
	switch classes := a.spread.Classes; {
	case !classes.Mixed():
		return nil
	case spare && n == copies-1:
		return classes.IsSlow
	default:
		return classes.IsFast
	}
}

// TakeFastPages takes one metadata extent of exactly some length on a fast device. It is for
// what the pool can do without, so it fails unless space is plentiful.
func (a *Allocator) TakeFastPages(bytes int64) (Extent, bool) {
	a.mu.Lock()
	defer a.unlock()
	if a.Available() <= a.plenty+MaxCopies {
		return Extent{}, false
	}
	allowed := a.withoutSlow(a.spread.Classes.IsFast)
	for _, id := range a.spread.Classes.Fast {
		if e, ok := a.sparePages(id, bytes); ok && allowed(id) {
			a.takePages(e)
			return e, true
		}
	}
	segment, ok := a.nextSegment(allowed)
	if !ok || a.free.open.bytes[segment.Start.Device()] <= a.reserve/2 {
		return Extent{}, false
	}
	a.makeMetadataSegment(segment)
	e := Span(segment.Start, bytes)
	a.takePages(e)
	return e, true
}

// sparePages finds so many unused bytes in a row, inside one metadata segment of a device.
func (a *Allocator) sparePages(id DeviceID, bytes int64) (Extent, bool) {
	for x := range a.spare.open.within(Whole(id)) {
		for _, start := range []Address{x.Start, a.Segment(x.Start).End} {
			if e := Span(start, bytes); e.End <= min(x.End, a.Segment(start).End) {
				return e, true
			}
		}
	}
	return Extent{}, false
}
