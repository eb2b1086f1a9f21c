package pool

import (
	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/store/segment"
)

// tally tells the segment table what a checkpoint's references touched.
type tally struct {
	table     *segment.Table
	segment   allocator.Extent
	dropped   uint32
	added     uint32 // bytes of the distinct blocks that gained a reference
	lastAdded allocator.Address
	addedTo   map[allocator.Address]uint32 // by segment
}

func (t *tally) note(r backlog.Reference, added bool) {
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

func (t *tally) settle() {
	if t.segment.Start == 0 {
		t.addedTo = map[allocator.Address]uint32{}
		return
	}
	t.drop(t.segment.Start, t.dropped)
	t.addedTo[t.segment.Start], t.dropped, t.added = t.added, 0, 0
}

func (t *tally) drop(at allocator.Address, bytes uint32) {
	t.table.Update(at, func(i *segment.Info) {
		i.DroppedBytes, i.Flags = min(i.DroppedBytes+bytes, i.LiveBytes), i.Flags|segment.Stale
	})
}

// finish counts as dropped the new blocks whose references all cancelled.
func (t *tally) finish(growth []segment.Growth) {
	t.settle()
	for _, g := range growth {
		if added := t.addedTo[g.Segment]; added < g.Bytes {
			t.drop(g.Segment, g.Bytes-added)
		}
	}
}
