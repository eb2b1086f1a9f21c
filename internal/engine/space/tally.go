package space

import (
	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/store/segment"
)

// Tally adds up by segment the references that one checkpoint adds and removes. It marks
// those segments stale, and estimates how many of their bytes have died.
type Tally struct {
	table     *segment.Table
	segment   allocator.Extent
	dropped   uint32
	added     uint32 // bytes of the distinct blocks that gained a reference
	lastAdded allocator.Address
	addedTo   map[allocator.Address]uint32 // by segment
}

// NewTally returns the Tally for one checkpoint.
func (a *Accounts) NewTally() *Tally { return &Tally{table: a.segments} }

// Note counts a reference that began or ended. Calls must come in address order.
func (t *Tally) Note(r backlog.Reference, added bool) {
	if !t.segment.Contains(r.Address) {
		t.endSegment()
		t.segment = t.table.Extent(r.Address)
	}
	switch {
	case !added:
		t.dropped += uint32(r.Length)
		t.dropped = min(t.dropped, uint32(t.segment.Bytes()))
	case r.Address != t.lastAdded:
		t.added, t.lastAdded = t.added+uint32(r.Length), r.Address
	}
}

// endSegment enters the figures of the current segment into the table.
func (t *Tally) endSegment() {
	if t.segment.Start == 0 {
		t.addedTo = map[allocator.Address]uint32{}
		return
	}
	t.drop(t.segment.Start, t.dropped)
	t.addedTo[t.segment.Start], t.dropped, t.added = t.added, 0, 0
}

func (t *Tally) drop(at allocator.Address, bytes uint32) {
	t.table.Update(at, func(i *segment.Info) { i.Drop(bytes) })
}

// Finish ends the tally. A block that was written and overwritten within one consistency
// point has no records, so whatever a segment has grown by beyond the blocks that gained
// a reference counts as dropped.
func (t *Tally) Finish(growth []segment.Growth) {
	t.endSegment()
	for _, g := range growth {
		if added := t.addedTo[g.Segment]; added < g.Bytes {
			t.drop(g.Segment, g.Bytes-added)
		}
	}
}
