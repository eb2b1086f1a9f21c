// Package allocator is a write-anywhere extent allocator. It does no I/O and
// stores nothing: its owner rebuilds it by claiming what is in use.
//
// Invariants:
//   - Data is handed out by the segment. Metadata is handed out by the page,
//     from segments that hold nothing else, so it cannot fragment the rest.
//   - Nothing behind a fence is handed out.
//   - A deferred extent stays unavailable until a Release covers it.
package allocator

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
)

// Allocator tracks a pool's free space. It is safe for concurrent use.
type Allocator struct {
	segmentBytes int64
	available    atomic.Int64 // see Available

	mu        sync.Mutex
	free      fencedSet         // whole segments
	spare     fencedSet         // unused pages of metadata segments
	metadata  map[Address]int64 // metadata segment -> bytes taken from it
	requested *extentSet        // the fences that SetFences was given
	fences    *extentSet        // those fences, and all of each absent device
	spread    Spread
	plenty    int      // see SetPlenty
	reserve   int64    // bytes kept for metadata
	waiting   []Extent // deferred and not yet released, oldest first
	released  Mark     // how many deferred extents have been released so far
}

// New returns an allocator with no space. segmentBytes is a power of two.
func New(segmentBytes int64) *Allocator {
	return &Allocator{
		segmentBytes: segmentBytes,
		free:         newFencedSet(),
		spare:        newFencedSet(),
		metadata:     map[Address]int64{},
		requested:    newExtentSet(),
		fences:       newExtentSet(),
		spread:       Spread{Least: 1, Wanted: 1},
	}
}

// Segment returns the segment that an address lies in.
func (a *Allocator) Segment(at Address) Extent {
	return Span(at&^Address(a.segmentBytes-1), a.segmentBytes)
}

// unlock updates the figure that Available returns, and then releases mu. Every method
// that changes the free space unlocks this way.
func (a *Allocator) unlock() {
	a.available.Store(a.countAvailable())
	a.mu.Unlock()
}

func (a *Allocator) countAvailable() int64 {
	short := max(0, a.scaledReserve()-a.spare.open.replicable(a.spread.Least))
	return a.free.open.replicable(a.spread.Least)/a.segmentBytes - (short+a.segmentBytes-1)/a.segmentBytes
}

// scaledReserve returns the metadata reserve in the units of Available. Metadata may get
// the wanted number of copies, while Available counts with the least.
func (a *Allocator) scaledReserve() int64 {
	return a.reserve * int64(a.spread.Wanted) / int64(a.spread.Least)
}

// Available returns how many segments, each in its least number of copies, can be
// taken without touching the metadata reserve. It is negative once the reserve is in use.
func (a *Allocator) Available() int { return int(a.available.Load()) }

// SetReserve sets how many bytes Available leaves for metadata.
func (a *Allocator) SetReserve(bytes int64) {
	a.mu.Lock()
	defer a.unlock()
	a.reserve = bytes
}

// SetFences replaces the ranges, of whole segments, that are closed to allocation.
func (a *Allocator) SetFences(fences []Extent) {
	a.mu.Lock()
	defer a.unlock()
	a.requested = newExtentSet()
	for _, f := range fences {
		a.requested.add(f)
	}
	a.refence()
}

// refence joins the requested fences with the absent devices, and splits the free space
// again into what is open and what is closed.
func (a *Allocator) refence() {
	a.fences = newExtentSet()
	for _, f := range a.requested.all() {
		a.fences.add(f)
	}
	for _, id := range a.spread.Absent {
		a.fences.add(Whole(id))
	}
	a.free.refence(a.fences)
	a.spare.refence(a.fences)
}

// Fences returns the closed ranges in order, with neighbours joined.
func (a *Allocator) Fences() []Extent {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.requested.all()
}

// IsFree reports whether e, a range of whole segments, is entirely free at present.
func (a *Allocator) IsFree(e Extent) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.free.holds(e)
}

// ClaimSegments takes the given whole segments, which must be free.
func (a *Allocator) ClaimSegments(e Extent) error {
	a.mu.Lock()
	defer a.unlock()
	if !a.free.holds(e) {
		return fmt.Errorf("extent %v is not free", e)
	}
	a.free.remove(e)
	return nil
}

// TakeSegment takes a segment from the emptiest device that allowed accepts
// (any, if it is nil), provided that Available stays at keep or above.
func (a *Allocator) TakeSegment(keep int, allowed func(DeviceID) bool) (Address, bool) {
	a.mu.Lock()
	defer a.unlock()
	segment, ok := a.nextSegment(allowed)
	if !ok || a.Available() <= keep {
		return 0, false
	}
	a.free.remove(segment)
	return segment.Start, true
}

func (a *Allocator) nextSegment(allowed func(DeviceID) bool) (Extent, bool) {
	e, ok := a.free.open.first(emptiest(a.free.open, allowed))
	return a.Segment(e.Start), ok
}

// emptiest returns the allowed device on which s has the most bytes, or 0 if there is
// none.
func emptiest(s *extentSet, allowed func(DeviceID) bool) (best DeviceID) {
	for d, bytes := range s.bytes {
		better := bytes > s.bytes[best] || bytes == s.bytes[best] && d < best
		if better && (allowed == nil || allowed(d)) {
			best = d
		}
	}
	return best
}

// Free makes e available at once: new segments, or an extent that nothing
// durable points at.
func (a *Allocator) Free(e Extent) {
	a.mu.Lock()
	defer a.unlock()
	a.put(e)
}

// put adds e to the free space. A metadata segment whose last page comes back becomes a
// free segment again.
func (a *Allocator) put(e Extent) {
	segment := a.Segment(e.Start)
	switch taken, isMetadata := a.metadata[segment.Start]; {
	case !isMetadata:
		a.free.add(e, a.fences)
	case taken > e.Bytes():
		a.metadata[segment.Start] -= e.Bytes()
		a.spare.add(e, a.fences)
	default:
		delete(a.metadata, segment.Start)
		a.spare.remove(segment)
		a.free.add(segment, a.fences)
	}
}

// Mark is a point in the order of Defer calls.
type Mark int

// Defer queues e to be freed by a later Release. It is for an extent that the last
// durable checkpoint may still need.
func (a *Allocator) Defer(e Extent) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.waiting = append(a.waiting, e)
}

// Mark returns the point after all Defer calls so far.
func (a *Allocator) Mark() Mark {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.released + Mark(len(a.waiting))
}

// Release frees what was deferred before m.
func (a *Allocator) Release(m Mark) {
	a.mu.Lock()
	defer a.unlock()
	for ; a.released < m; a.released++ {
		a.put(a.waiting[0])
		a.waiting = a.waiting[1:]
	}
}

// WaitingBytes returns how much is deferred and not yet released.
func (a *Allocator) WaitingBytes() (bytes int64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, e := range a.waiting {
		bytes += e.Bytes()
	}
	return bytes
}

// Census lists the space that is not in use.
type Census struct {
	Free     []Extent  // whole segments, fenced ones included
	Spare    []Extent  // unused pages of metadata segments
	Waiting  []Extent  // deferred
	Metadata []Address // the metadata segments, in order
}

// Census returns the allocator's state at one instant.
func (a *Allocator) Census() Census {
	a.mu.Lock()
	defer a.mu.Unlock()
	return Census{a.free.all(), a.spare.all(), slices.Clone(a.waiting), slices.Sorted(maps.Keys(a.metadata))}
}
