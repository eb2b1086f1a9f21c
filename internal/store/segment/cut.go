package segment

import (
	"dedupvol/allocator"
)

// Growth is what the log has put into a segment since the last Cut.
type Growth struct {
	Segment                   allocator.Address
	Blocks, Bytes, FrameBytes uint32
	Sealed                    bool
}

// Cut is the log at a checkpoint.
type Cut struct {
	Position          // where replay would begin
	Growth   []Growth // since the Cut before
	entries  []Entry
	head     allocator.Address
}

// Summary returns the entries that the head had, for the manifest. Computing
// them again from the blocks would lose the fingerprint of one that went bad.
func (c *Cut) Summary() []byte {
	return appendEntries(make([]byte, 0, len(c.entries)*entryBytes), c.entries, c.head)
}

// Cut ends the open frame for a checkpoint.
func (l *Log) Cut() Cut {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.endFrame()
	c := Cut{l.at, l.growth, l.head.entries, l.head.extent.Start}
	l.growth = []Growth{{Segment: c.head}}
	return c
}

// Settle enters what a Cut returned into the table.
func (l *Log) Settle(growth []Growth) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, g := range growth {
		l.grown.Add(Usage{LiveBlocks: int64(g.Blocks), LiveBytes: int64(g.Bytes), MetadataBytes: int64(g.FrameBytes)}, -1)
		l.Table.Update(g.Segment, func(i *Info) {
			i.LiveBlocks, i.LiveBytes, i.FrameBytes, i.State = i.LiveBlocks+g.Blocks, i.LiveBytes+g.Bytes, i.FrameBytes+g.FrameBytes, Head
			if g.Blocks > 0 {
				i.Touch()
			}
			if g.Sealed {
				i.State = Sealed
			}
		})
	}
}

// Usage returns the table's totals for a device (0: all) with what the log
// has not yet settled.
func (l *Log) Usage(id allocator.DeviceID) Usage {
	l.mu.Lock()
	defer l.mu.Unlock()
	u := l.Table.Usage(id)
	if id == 0 {
		u.Add(l.grown, 1)
		return u
	}
	for _, g := range l.growth {
		if info := l.Table.Get(g.Segment); l.Table.Touches(g.Segment, info, []allocator.Extent{allocator.Whole(id)}) {
			u.Add(Usage{LiveBlocks: int64(g.Blocks), LiveBytes: int64(g.Bytes), MetadataBytes: int64(g.FrameBytes)}, 1)
		}
	}
	return u
}

// BytesBelow returns the live bytes that have less than some Strength.
func (l *Log) BytesBelow(strength int, counts func(allocator.DeviceID) bool) int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	bytes := l.Table.UsageWhere(counts, func(n int) bool { return n < strength }).LiveBytes
	for _, g := range l.growth {
		if l.Table.Get(g.Segment).Strength(g.Segment, counts) < strength {
			bytes += int64(g.Bytes)
		}
	}
	return bytes
}
