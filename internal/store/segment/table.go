// Package segment is the log: the journal and the data, appended together to
// immutable segments.
//
//	log segment       frame... | link frame | unused | summary
//	survivor segment  blocks, packed to the byte | unused | summary
//
// Invariants:
//   - A frame fills whole pages, so a durable page is never written again.
//   - A frame's checksum is keyed by the pool's secret and its address, and it
//     names the checksum of the frame before it. Neither a stale frame nor a
//     client's data can pass for the next one.
//   - A summary's checksums are keyed by a salt that the segment draws each
//     time it is used, so an earlier use's summary cannot pass either.
package segment

import (
	"iter"
	"maps"
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"
	"unsafe"

	"dedupvol/allocator"
	"dedupvol/internal/store/redundancy"
	"dedupvol/internal/store/wire"
)

const pageBytes = allocator.PageBytes

// chunkSegments is how many segments share a part of the manifest.
const chunkSegments = 1024

type chunk struct {
	info [chunkSegments]Info
	// changed has the segments that the next delta must name, and replaced those of them
	// in which more has changed than DroppedBytes and Flags.
	changed, replaced segmentSet
}

// Table is the segment table. It is safe for concurrent use.
type Table struct {
	Heat Heat

	segmentBytes int64

	mu     sync.Mutex
	chunks map[allocator.Address]*chunk // by first address
	total  Usage
	shapes map[redundancy.Shape]Usage
	// retired has the segments that were freed while readers may still be using them.
	retired map[allocator.Address]Info
	// unknown has the fields that a later build stored with some segments.
	unknown map[allocator.Address]wire.Unknown
	// summaryCopyBytes is what the copies of summaries hold of each device.
	summaryCopyBytes map[allocator.DeviceID]int64
	// mirrored says that some segment has, or has had, more than one copy.
	mirrored atomic.Bool
}

// NewTable returns a table in which every segment is Free.
func NewTable(segmentBytes int64) *Table {
	t := &Table{segmentBytes: segmentBytes, chunks: map[allocator.Address]*chunk{}, shapes: map[redundancy.Shape]Usage{}, retired: map[allocator.Address]Info{}, unknown: map[allocator.Address]wire.Unknown{}}
	t.Heat.segmentShift = bits.TrailingZeros64(uint64(segmentBytes))
	return t
}

// SegmentBytes returns the size of every segment.
func (t *Table) SegmentBytes() int64 { return t.segmentBytes }

// Extent returns the segment that an address lies in.
func (t *Table) Extent(at allocator.Address) allocator.Extent {
	return allocator.Span(at&^allocator.Address(t.segmentBytes-1), t.segmentBytes)
}

func (t *Table) locate(at allocator.Address) (first allocator.Address, index int64) {
	first = at &^ allocator.Address(t.segmentBytes*chunkSegments-1)
	return first, int64(at-first) / t.segmentBytes
}

// Get returns the segment that an address lies in.
func (t *Table) Get(at allocator.Address) Info {
	first, i := t.locate(at)
	t.mu.Lock()
	defer t.mu.Unlock()
	if c := t.chunks[first]; c != nil {
		return c.info[i]
	}
	return Info{}
}

// Update changes the segment that an address lies in.
func (t *Table) Update(at allocator.Address, change func(*Info)) {
	first, i := t.locate(at)
	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.chunks[first]
	if c == nil {
		c = new(chunk)
		t.chunks[first] = c
	}
	before := c.info[i]
	change(&c.info[i])
	c.noteChange(i, before)
	if c.info[i].State == Free {
		delete(t.unknown, t.Extent(at).Start)
	}
	t.account(at, &before, -1)
	t.account(at, &c.info[i], 1)
}

// Set replaces what is known of a segment.
func (t *Table) Set(at allocator.Address, info Info) { t.Update(at, func(i *Info) { *i = info }) }

// Enter is Set for a segment that was decoded.
func (t *Table) Enter(e Entered) {
	if t.Set(e.Segment, e.Info); e.unknown != "" {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.unknown[e.Segment] = e.unknown
	}
}

// Remove makes a segment Free, and returns the space that it held.
func (t *Table) Remove(at allocator.Address) []allocator.Extent {
	held := t.Extents(at, t.Get(at))
	t.Set(at, Info{})
	return held
}

// Retire is Remove for a segment that readers may still be using. They can find all its
// copies until ForgetRetired.
func (t *Table) Retire(at allocator.Address) []allocator.Extent {
	info := t.Get(at)
	t.mu.Lock()
	t.retired[at] = info
	t.mu.Unlock()
	return t.Remove(at)
}

// ForgetRetired is called once no reader can hold an address in a retired segment.
func (t *Table) ForgetRetired() {
	t.mu.Lock()
	defer t.mu.Unlock()
	clear(t.retired)
}

// getForReading is Get, but also finds a retired segment.
func (t *Table) getForReading(at allocator.Address) Info {
	info := t.Get(at)
	if info.State == Free {
		t.mu.Lock()
		defer t.mu.Unlock()
		return t.retired[t.Extent(at).Start]
	}
	return info
}

// ResidentBytes returns how much memory the table takes.
func (t *Table) ResidentBytes() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return int64(len(t.chunks)) * int64(unsafe.Sizeof(chunk{}))
}

// Chunks returns the first address of each chunk, in order.
func (t *Table) Chunks() []allocator.Address {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Sorted(maps.Keys(t.chunks))
}

// All yields the segments that are not Free, in order. The caller may use the
// table meanwhile.
func (t *Table) All() iter.Seq2[allocator.Address, Info] {
	return func(yield func(allocator.Address, Info) bool) {
		infos := new([chunkSegments]Info)
		for _, first := range t.Chunks() {
			t.mu.Lock()
			*infos = t.chunks[first].info
			t.mu.Unlock()
			for i, info := range infos {
				if info.State != Free && !yield(first.Add(int64(i)*t.segmentBytes), info) {
					return
				}
			}
		}
	}
}

// Where lists the segments that wanted accepts.
func (t *Table) Where(wanted func(allocator.Address, Info) bool) (list []allocator.Address) {
	for at, info := range t.All() {
		if wanted(at, info) {
			list = append(list, at)
		}
	}
	return list
}
