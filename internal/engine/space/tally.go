package space

import (
	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/store/segment"
)

// Tally tells the segment table what a checkpoint's references touched.
type Tally struct {
	table     *segment.Table
	segment   allocator.Extent
	dropped   uint32
	added     uint32 // bytes of the distinct blocks that gained a reference
	lastAdded allocator.Address
	addedTo   map[allocator.Address]uint32 // by segment
}

// NewTally begins on a checkpoint.
func (a *Accounts) NewTally() *Tally { return &Tally{table: a.segments} }

// Note takes the references that began or ended, in address order.
func (t *Tally) Note(r backlog.Reference, added bool) {
	if !t.segment.Contains(r.Address) {
		t.settle()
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

func (t *Tally) settle() {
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

// Finish counts as dropped the new blocks whose references all cancelled.
func (t *Tally) Finish(growth []segment.Growth) {
	t.settle()
	for _, g := range growth {
		if added := t.addedTo[g.Segment]; added < g.Bytes {
			t.drop(g.Segment, g.Bytes-added)
		}
	}
}
