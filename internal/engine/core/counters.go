package core

import (
	"sync/atomic"

	"dedupvol/internal/store/datacache"
)

type counters struct {
	checkpoints, noSpace, overQuota, givenUp    atomic.Uint64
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
	DeletedGivenUp                                uint64 // for space, before their time
	QuotaErrors                                   uint64
	ReadErrors, NoSpaceErrors                     uint64
}

// Counters returns the figures for metrics.
func (c *Core) Counters() Counters {
	n := &c.counters
	return Counters{
		CopiesMended: c.stores.Media.Mended.Load(), DiscardsRefused: c.stores.Media.DiscardsRefused.Load(), DataCache: c.reader.CacheStats(),
		BlocksWritten: n.written.Load(), BlocksDeduplicated: n.deduplicated.Load(), BlocksZero: n.zero.Load(),
		DeviceBytesWritten: c.stores.Media.BytesWritten.Load(), DeviceBytesRead: c.stores.Media.BytesRead.Load(), Syncs: c.stores.Media.Syncs.Load(),
		Checkpoints: n.checkpoints.Load(), Merges: c.Merger.Merges.Load(),
		ReferencesAdded: n.added.Load(), ReferencesRemoved: n.removed.Load(),
		QuotaErrors: n.overQuota.Load(), ReadErrors: c.reader.Errors.Load(), NoSpaceErrors: n.noSpace.Load(), DeletedGivenUp: n.givenUp.Load(),
	}
}
