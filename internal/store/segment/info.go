package segment

import (
	"dedupvol/allocator"
	"dedupvol/internal/store/redundancy"
	"dedupvol/internal/store/wire"
)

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
	// Recompressed: packing its blocks again gains nothing, or too little to move them.
	Recompressed
)

// Salt tells one use of a segment from another.
type Salt uint64

// Tag is the part of a salt that the index keeps.
func (s Salt) Tag() uint8 { return uint8(s) }

// Age is a clock that ticks with each segment of the log. A survivor gets the age at
// which it is written. If it kept the age of its data, the cleaner would copy it again
// while it is still nearly full.
type Age uint64

// Info is what is known of a data segment as of the last checkpoint.
type Info struct {
	Salt Salt
	Born Age
	// Mirrors is where else the segment lies, besides the address that its blocks have.
	Mirrors redundancy.Mirrors
	// SummaryCopy, unless 0, is where a fast device has a copy of the summary.
	SummaryCopy allocator.Address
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
type Usage struct {
	Segments, Stale, LiveBlocks, LiveBytes, DroppedBytes, MetadataBytes, Repeats int64
	// RecompressedBytes is the part of LiveBytes that packing again would not shrink.
	RecompressedBytes int64
}

// Add adds o, times sign.
func (u *Usage) Add(o Usage, sign int64) {
	u.Segments += sign * o.Segments
	u.Stale += sign * o.Stale
	u.LiveBlocks += sign * o.LiveBlocks
	u.LiveBytes += sign * o.LiveBytes
	u.DroppedBytes += sign * o.DroppedBytes
	u.MetadataBytes += sign * o.MetadataBytes
	u.Repeats += sign * o.Repeats
	u.RecompressedBytes += sign * o.RecompressedBytes
}

// Usage returns the segment's share of the totals.
func (i Info) Usage() Usage {
	if i.State == Free {
		return Usage{}
	}
	u := Usage{1, int64(i.Flags & Stale), int64(i.LiveBlocks), int64(i.LiveBytes), int64(min(i.DroppedBytes, i.LiveBytes)), 0, i.Repeats, 0}
	if i.Flags&Recompressed != 0 {
		u.RecompressedBytes = u.LiveBytes
	}
	if i.LiveBlocks > 0 {
		u.MetadataBytes = int64(i.FrameBytes) + int64(i.SummaryPages)*pageBytes
	}
	return u
}

// Entered is a segment and what is known of it, as the manifest and the journal store that.
type Entered struct {
	Segment allocator.Address
	Info    Info
	unknown wire.Unknown
}

// Encode writes the Info as uvarints, and then tagged fields. Format 1 ends after the flags.
func (e *Entered) Encode(w *wire.Writer) {
	i := &e.Info
	wire.Put(w, uint64(i.Salt), uint64(i.Born))
	wire.Put(w, i.LiveBlocks, i.LiveBytes, i.DroppedBytes, i.FrameBytes, uint32(i.SummaryPages), uint32(i.State), uint32(i.Flags))
	wire.Put(w, i.Repeats)
	i.Mirrors.Encode(w, false)
	w.Fields(e.fields)
}

func (e *Entered) fields(f *wire.Fields) {
	wire.Int(f, 1, &e.Info.SummaryCopy)
	e.unknown.Keep(f)
}

// Decode reads what Encode wrote.
func (e *Entered) Decode(r *wire.Reader) {
	i := Info{
		Salt: wire.Get[Salt](r), Born: wire.Get[Age](r), LiveBlocks: wire.Get[uint32](r), LiveBytes: wire.Get[uint32](r),
		DroppedBytes: wire.Get[uint32](r), FrameBytes: wire.Get[uint32](r), SummaryPages: wire.Get[uint16](r),
		State: wire.Get[State](r), Flags: wire.Get[Flags](r),
	}
	if r.Format >= wire.Format2 {
		i.Repeats, i.Mirrors = wire.Get[int64](r), redundancy.DecodeMirrors(r, false)
	} else {
		i.Flags |= Stale
	}
	e.Info = i
	r.Fields(e.fields)
	r.Require(i.State == Head || i.State == Sealed)
}
