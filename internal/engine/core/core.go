// Package core writes a pool's volumes, changes its catalog, takes its checkpoints and
// replays its journal. All its exported methods are safe for concurrent use.
//
// Its locks, which it never lends, in the order in which they are taken:
//
//	Resizing     a volume's: one change of its size, or snapshot, at a time
//	counting     one count of volumes' charges at a time
//	merging      the Merger's Pause
//	checkpoints  one checkpoint at a time
//	writers      the log's order and the write stores
//	names        the catalog; never held during I/O
//
// A read takes none of them, and a write only writers unless it must wait. A
// job's step begins outside all of them.
package core

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/heat"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/merging"
	"dedupvol/internal/engine/reading"
	"dedupvol/internal/engine/scatter"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/engine/stores"
)

// Maintenance is what the core needs from the work that moves blocks.
type Maintenance interface {
	// Reclaim wins space for a client who waits, and reports whether that is enough.
	Reclaim(why space.Purpose) (bool, error)
	// SpaceIsLow asks for cleaning. It does not wait.
	SpaceIsLow()
	// HealingIsPossible says that a bad block may have a good copy. It does not wait.
	HealingIsPossible()
}

// Core is an open pool.
type Core struct {
	// Merger and Zones serve the maintenance too.
	Merger *merging.Merger
	Zones  *scatter.Zones

	stores      *stores.Stores
	reader      *reading.Reader
	maintenance Maintenance
	lineage     stores.Lineage
	// openedAt is the checkpoint that the pool was opened at, until it takes another.
	openedAt uint64
	// journalLost says, in a degraded pool, that the volumes may lack writes.
	journalLost error

	checkpoints sync.Mutex
	// closedCleanly says that the last checkpoint record has the clean flag, which tells
	// an opening that there is no journal to replay. It must be cleared on the devices
	// before the log grows.
	closedCleanly atomic.Bool
	features      features

	writers sync.Mutex
	moves   moves
	ledger  *space.Ledger
	// generation is incremented, under writers, whenever an earlier lookup in the index
	// may have become wrong. A write that sees it change looks up again.
	generation atomic.Uint64

	// names guards the catalog. Its tree changes under writers too, so either
	// lock reads that.
	names   sync.Mutex
	catalog *catalog.Catalog

	counting counting
	counters counters
	tasks    struct{ write, checkpoint *jobs.Task }
}

// Heat returns the count of clients' reads.
func (c *Core) Heat() *heat.Map { return &c.reader.Heat }

// SpaceIsLow asks for cleaning. It does not wait.
func (c *Core) SpaceIsLow() { c.maintenance.SpaceIsLow() }

// Continuity returns a token that stays the same from one opening of a pool to the next,
// unless a write that was answered may have been lost in between.
func (c *Core) Continuity() string { return fmt.Sprintf("%016x", c.lineage.Continuity) }

// WithCatalog calls use, during which no volume or snapshot comes or goes. use
// may change only figures, and must not wait.
func (c *Core) WithCatalog(use func(*catalog.Catalog)) {
	c.names.Lock()
	defer c.names.Unlock()
	use(c.catalog)
}

// Close ends all jobs, makes everything durable and closes the devices.
func (c *Core) Close() error {
	c.stores.Media.Patient.Store(false)
	if !c.stores.Jobs.Stop() {
		return stores.ErrClosed
	}
	c.sweepBriefly()
	c.checkpoints.Lock()
	defer c.checkpoints.Unlock()
	var err error
	if !c.stores.ReadOnlyByChoice() && (!c.closedCleanly.Load() || c.stores.Accounts.Pending() > 0) {
		err = c.checkpointLocked(checkpointPlan{closing: true})
	}
	c.stores.Media.Fail(stores.ErrClosed)
	err = errors.Join(err, c.reader.Close())
	if c.stores.Options.Tail != nil {
		c.stores.Options.Tail.Release(!c.closedCleanly.Load() || err != nil)
	}
	return errors.Join(err, c.stores.Members.Close())
}

// sweepBriefly spends up to half a second on finding the segments and charges that deletions
// have affected. If it does not finish, the next opening has to count every segment, and those volumes.
func (c *Core) sweepBriefly() {
	if c.stores.Accounts.History().DeletionsPending() && !c.stores.ReadOnlyByChoice() && c.CatchUp() == nil {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second/2)
		defer cancel()
		_ = c.stores.Accounts.Sweep(ctx) // the manifest says if it is left undone
	}
}

// Abandon ends all jobs and frees the memory outside the heap, and writes nothing. Tests
// use it to simulate the death of the process.
func (c *Core) Abandon() {
	c.stores.Jobs.Stop()
	_ = c.reader.Close() // it only unmaps
}
