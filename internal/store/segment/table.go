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
	"slices"
	"sync"
	"unsafe"

	"dedupvol/allocator"
	"dedupvol/internal/store/wire"
)

const pageBytes = allocator.PageBytes

// State says what the last checkpoint knows of a segment.
type State uint8

// The states. Only a Sealed segment is ever relocated.
const (
	Free   State = iota // holds no data; it may hold metadata
	Fresh               // the log or a move took it after the last checkpoint
	Head                // the log was in it at the last checkpoint
	Sealed              // complete, summary included
)

// Flags qualify a segment.
type Flags uint8

// The flags.
const (
	// Stale: references came or went since the live figures were counted.
	Stale Flags = 1 << iota
	// Closed: no write may be deduplicated onto its blocks.
	Closed
	// Vacated: some blocks have their live copy elsewhere, so its summary is trusted
	// only where the index points into it.
	Vacated
	// Unreadable: a move had to leave its live blocks behind, so cleaning it gains nothing.
	Unreadable
	// Arranged: its blocks were laid out in some volume's order.
	Arranged
	// Recompressed: packing its blocks again gains nothing.
	Recompressed
)

// Salt tells one use of a segment from another.
type Salt uint64

// Tag is the part of a salt that the index keeps.
func (s Salt) Tag() uint8 { return uint8(s) }

// Age is a clock that ticks with each segment of the log. A survivor is born
// when it is written: with the age of its data, the cleaner would copy it again
// while it is still nearly full.
type Age uint64

// Info is what is known of a data segment as of the last checkpoint.
type Info struct {
	Salt Salt
	Born Age
	// Repeats counts the live references beyond each block's first. It is
	// what deduplication saves, in blocks.
	Repeats    int64
	LiveBlocks uint32
	LiveBytes  uint32
	// DroppedBytes were dereferenced since LiveBytes was counted. They may
	// have other owners.
	DroppedBytes uint32
	FrameBytes   uint32 // journal records and frame headers
	// Touches changes whenever the segment is marked stale. It is not stored.
	Touches      uint32
	SummaryPages uint16
	State        State
	Flags        Flags
}

// Touch marks the segment stale, also for a count that is under way.
func (i *Info) Touch() { i.Flags, i.Touches = i.Flags|Stale, i.Touches+1 }

// Drop notes that some bytes have lost a reference.
func (i *Info) Drop(bytes uint32) {
	i.DroppedBytes = min(i.DroppedBytes+bytes, i.LiveBytes)
	i.Touch()
}

// Usage adds up segments.
type Usage struct{ Segments, Stale, LiveBlocks, LiveBytes, DroppedBytes, MetadataBytes, Repeats int64 }

// Add adds o, times sign.
func (u *Usage) Add(o Usage, sign int64) {
	u.Segments += sign * o.Segments
	u.Stale += sign * o.Stale
	u.LiveBlocks += sign * o.LiveBlocks
	u.LiveBytes += sign * o.LiveBytes
	u.DroppedBytes += sign * o.DroppedBytes
	u.MetadataBytes += sign * o.MetadataBytes
	u.Repeats += sign * o.Repeats
}

// Usage returns the segment's share of the totals.
func (i Info) Usage() Usage {
	if i.State == Free {
		return Usage{}
	}
	u := Usage{1, int64(i.Flags & Stale), int64(i.LiveBlocks), int64(i.LiveBytes), int64(min(i.DroppedBytes, i.LiveBytes)), 0, i.Repeats}
	if i.LiveBlocks > 0 {
		u.MetadataBytes = int64(i.FrameBytes) + int64(i.SummaryPages)*pageBytes
	}
	return u
}

// chunkSegments is how many segments share a part of the manifest, which is
// written again only when one of them has changed.
const chunkSegments = 1024

type chunk struct {
	info  [chunkSegments]Info
	dirty bool
}

// Table is the segment table. It is safe for concurrent use.
type Table struct {
	segmentBytes int64

	mu     sync.Mutex
	chunks map[allocator.Address]*chunk // by first address
	usage  map[allocator.DeviceID]*Usage
}

// NewTable returns a table in which every segment is Free.
func NewTable(segmentBytes int64) *Table {
	return &Table{segmentBytes: segmentBytes, chunks: map[allocator.Address]*chunk{}, usage: map[allocator.DeviceID]*Usage{}}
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
	if t.chunks[first] == nil {
		t.chunks[first] = new(chunk)
	}
	if t.usage[at.Device()] == nil {
		t.usage[at.Device()] = new(Usage)
	}
	c, usage := t.chunks[first], t.usage[at.Device()]
	before := c.info[i]
	change(&c.info[i])
	c.dirty = c.dirty || c.info[i] != before
	usage.Add(before.Usage(), -1)
	usage.Add(c.info[i].Usage(), 1)
}

// Set replaces what is known of a segment.
func (t *Table) Set(at allocator.Address, info Info) { t.Update(at, func(i *Info) { *i = info }) }

// Remove makes a segment Free, and returns the space that it held.
func (t *Table) Remove(at allocator.Address) []allocator.Extent {
	t.Set(at, Info{})
	return []allocator.Extent{t.Extent(at)}
}

// Usage returns the totals of one device or, for 0, of all.
func (t *Table) Usage(id allocator.DeviceID) (sum Usage) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for device, u := range t.usage {
		if id == 0 || id == device {
			sum.Add(*u, 1)
		}
	}
	return sum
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

// Changed reports whether a chunk differs from when it was last encoded.
func (t *Table) Changed(first allocator.Address) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.chunks[first].dirty
}

// EncodeChunk writes a chunk's Head and Sealed segments: for each, its index
// in the chunk and its Info.
func (t *Table) EncodeChunk(first allocator.Address) []byte {
	t.mu.Lock()
	defer t.mu.Unlock()
	var w wire.Writer
	c := t.chunks[first]
	c.dirty = false
	for i, info := range &c.info {
		if info.State >= Head {
			wire.Put(&w, i)
			info.Encode(&w)
		}
	}
	return w.Data
}

// DecodeChunk reads what EncodeChunk wrote.
func (t *Table) DecodeChunk(first allocator.Address, r *wire.Reader) error {
	for r.More() {
		i, info := wire.Get[int64](r), DecodeInfo(r)
		if r.Require(i < chunkSegments) {
			t.Set(first.Add(i*t.segmentBytes), info)
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if c := t.chunks[first]; c != nil {
		c.dirty = r.Format != wire.Latest
	}
	return r.Err()
}

// Encode writes the fields as uvarints. Format 1 ends after the flags.
func (i Info) Encode(w *wire.Writer) {
	wire.Put(w, uint64(i.Salt), uint64(i.Born))
	wire.Put(w, i.LiveBlocks, i.LiveBytes, i.DroppedBytes, i.FrameBytes, uint32(i.SummaryPages), uint32(i.State), uint32(i.Flags))
	wire.Put(w, i.Repeats)
}

// DecodeInfo reads what Info.Encode wrote.
func DecodeInfo(r *wire.Reader) Info {
	i := Info{
		Salt: wire.Get[Salt](r), Born: wire.Get[Age](r), LiveBlocks: wire.Get[uint32](r), LiveBytes: wire.Get[uint32](r),
		DroppedBytes: wire.Get[uint32](r), FrameBytes: wire.Get[uint32](r), SummaryPages: wire.Get[uint16](r),
		State: wire.Get[State](r), Flags: wire.Get[Flags](r),
	}
	if r.Format >= wire.Format2 {
		i.Repeats = wire.Get[int64](r)
	} else {
		i.Flags |= Stale
	}
	r.Require(i.State == Head || i.State == Sealed)
	return i
}
