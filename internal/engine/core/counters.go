package core

import (
	"sync/atomic"

	"dedupvol/internal/store/datacache"
)

type counters struct {
	checkpoints, merges, readErrors, noSpace    atomic.Uint64
	written, deduplicated, zero, added, removed atomic.Uint64
}

// Counters count since Open.
type Counters struct {
	BlocksWritten, BlocksDeduplicated, BlocksZero uint64
	DeviceBytesWritten, DeviceBytesRead, Syncs    uint64
	Checkpoints, Merges                           uint64
	ReferencesAdded, ReferencesRemoved            uint64
	CopiesMended, DiscardsRefused                 uint64
	DataCache                                     datacache.Stats
	ReadErrors, NoSpaceErrors                     uint64
}

// Counters returns the figures for metrics.
func (c *Core) Counters() Counters {
	n := &c.counters
	var cached datacache.Stats
	if cache := c.dataCache(); cache != nil {
		cached = cache.Stats()
	}
	return Counters{
		CopiesMended: c.Media.Mended.Load(), DiscardsRefused: c.Media.DiscardsRefused.Load(), DataCache: cached,
		BlocksWritten: n.written.Load(), BlocksDeduplicated: n.deduplicated.Load(), BlocksZero: n.zero.Load(),
		DeviceBytesWritten: c.Media.BytesWritten.Load(), DeviceBytesRead: c.Media.BytesRead.Load(), Syncs: c.Media.Syncs.Load(),
		Checkpoints: n.checkpoints.Load(), Merges: n.merges.Load(),
		ReferencesAdded: n.added.Load(), ReferencesRemoved: n.removed.Load(),
		ReadErrors: n.readErrors.Load(), NoSpaceErrors: n.noSpace.Load(),
	}
}

// ResidentBytes returns the memory that grows with the data: filters, fence
// keys and the segment table.
func (c *Core) ResidentBytes() int64 {
	bytes := c.Segments.ResidentBytes()
	for _, table := range c.Tables() {
		bytes += table.Stats().ResidentBytes
	}
	return bytes
}

// workingBytes covers the write stores, a move and a merge, with some slack for the
// garbage collector. The buffers of the log and of moves lie outside the heap.
const workingBytes = 72 << 20

// MemoryBudget returns what the pool's heap needs at present.
func (c *Core) MemoryBudget() int64 {
	return workingBytes + c.options.CacheBytes + c.ResidentBytes()*9/8
}
