package allocator

import (
	"cmp"
	"slices"
)

// MaxCopies is the most copies that a segment can have.
const MaxCopies = 3

// Spread says on how many devices each segment is to lie.
type Spread struct {
	// Least is the fewest copies that a segment gets, and the number that Available
	// counts with. A segment gets more, up to Wanted, while there is plenty of space.
	Least, Wanted int
	// Devices is how many devices take writes and are not wholly fenced.
	Devices int
	// Absent lists the devices that take no writes at present.
	Absent []DeviceID
	// Slow lists the devices that get a copy only if the others have no room for it.
	// That is a matter of their health, and not of their class.
	Slow []DeviceID
	// Classes has the class of each of the Devices.
	Classes Classes
}

// SetSpread replaces the spread, which is one copy at first.
func (a *Allocator) SetSpread(s Spread) {
	a.mu.Lock()
	defer a.unlock()
	moved := !slices.Equal(s.Absent, a.spread.Absent)
	if a.spread = s; moved {
		a.refence()
	}
}

// Spread returns what SetSpread set.
func (a *Allocator) Spread() Spread {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.spread
}

// SetPlenty sets how many segments must be available for one to get more than
// its least number of copies.
func (a *Allocator) SetPlenty(segments int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.plenty = segments
}

// Replicable returns how many bytes of data fit on devices of the given sizes, if each
// byte is stored on copies different devices.
//
// That is their sum over the number of copies, unless the largest cannot be
// filled because the others run out first.
func Replicable(bytes map[DeviceID]int64, copies int) int64 {
	var sum, largest, second int64
	for _, b := range bytes {
		sum, largest, second = sum+b, max(largest, b), max(second, min(largest, b))
	}
	limit := sum / int64(copies)
	if copies > 1 {
		limit = min(limit, (sum-largest)/int64(copies-1))
	}
	if copies > 2 {
		limit = min(limit, (sum-largest-second)/int64(copies-2))
	}
	return limit
}

func (s *extentSet) replicable(copies int) int64 { return Replicable(s.bytes, copies) }

// Request says where the copies of a segment may lie.
type Request struct {
	// Keep is how many available segments must be left.
	Keep int
	// Least is the fewest copies to accept. With 0, Spread.Least applies.
	Least int
	// First accepts the devices for the first copy. Nil accepts all.
	First func(DeviceID) bool
	// Tier is where the copies belong in a pool of both classes. If there is no room there they
	// go elsewhere, unless Strict is set.
	Tier   Tier
	Strict bool
}

// TakeCopies takes one segment for each copy, on different devices and on the emptiest
// first. If there is no room for the least number of copies, it takes nothing.
func (a *Allocator) TakeCopies(r Request) []Address {
	a.mu.Lock()
	defer a.unlock()
	taken := a.chooseCopies(r)
	for _, at := range taken {
		a.free.remove(a.Segment(at))
	}
	return taken
}

// NextCopies returns what TakeCopies would take now.
func (a *Allocator) NextCopies(r Request) []Address {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.chooseCopies(r)
}

func (a *Allocator) chooseCopies(r Request) (taken []Address) {
	if a.Available() <= r.Keep {
		return nil
	}
	least, wanted := cmp.Or(r.Least, a.spread.Least), a.spread.Wanted
	if a.Available() <= a.plenty {
		wanted = a.spread.Least
	}
	mixed := a.spread.Classes.Mixed()
	if mixed {
		taken = a.chooseInTier(r, max(least, wanted))
	}
	if taken == nil && (!mixed || !r.Strict) {
		taken = a.chooseApart(r.First, max(least, wanted), func([]Address) []func(DeviceID) bool { return nil })
	}
	if len(taken) < least {
		return nil
	}
	return taken
}

// chooseApart chooses up to so many segments on different devices, the first on one that first
// accepts. Given those chosen so far, preferred returns the sets of devices to try before the rest.
func (a *Allocator) chooseApart(first func(DeviceID) bool, copies int, preferred func([]Address) []func(DeviceID) bool) (taken []Address) {
	apart := func(d DeviceID) bool { return !slices.ContainsFunc(taken, Whole(d).Contains) }
	for allowed, found := first, true; found && len(taken) < copies; allowed = apart {
		for _, devices := range a.inOrder(allowed, preferred(taken)...) {
			var segment Extent
			if segment, found = a.nextSegment(devices); found {
				taken = append(taken, segment.Start)
				break
			}
		}
	}
	return taken
}

// inOrder returns the sets of allowed devices to try in turn: the sound ones among each of
// preferred, all sound ones, and all. Nil stands for all devices.
func (a *Allocator) inOrder(allowed func(DeviceID) bool, preferred ...func(DeviceID) bool) (sets []func(DeviceID) bool) {
	sound := a.withoutSlow(allowed)
	for _, among := range preferred {
		if among != nil {
			sets = append(sets, func(d DeviceID) bool { return sound(d) && among(d) })
		}
	}
	return append(sets, sound, allowed)
}

// withoutSlow narrows allowed, which may be nil for all devices, to those that are not slow.
func (a *Allocator) withoutSlow(allowed func(DeviceID) bool) func(DeviceID) bool {
	return func(d DeviceID) bool { return !slices.Contains(a.spread.Slow, d) && (allowed == nil || allowed(d)) }
}

// Underused returns the emptiest device, and reports whether some of its free space
// cannot be used because the other devices lack room for the remaining copies.
func (a *Allocator) Underused(copies int) (DeviceID, bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	id := emptiest(a.free.open, nil)
	return id, a.free.open.bytes[id] > a.free.open.replicable(copies)+2*a.segmentBytes
}
