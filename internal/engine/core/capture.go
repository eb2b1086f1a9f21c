package core

import (
	"maps"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/segment"
	"dedupvol/snapshot"
)

// OwnerQuery returns the Backlog and the names as they are now or, in a
// degraded pool, as of its last checkpoint. It must be closed.
func (c *Core) OwnerQuery() (*space.OwnerQuery, error) {
	c.checkpoints.Lock()
	defer c.checkpoints.Unlock()
	if c.stores.Accounts.Pending() > 0 && !c.stores.Options.Degraded && !c.stores.HoldsAllInTables() {
		if err := c.checkpointLocked(checkpointPlan{}); err != nil {
			return nil, err
		}
	}
	return c.queryOver(c.stores.Backlog), nil
}

// DerivedOwnerQuery is OwnerQuery for a degraded pool that has lost some of its
// Backlog. fill makes the back references anew, in memory.
func (c *Core) DerivedOwnerQuery(fill func(*backlog.Backlog, *snapshot.Tree) error) (*space.OwnerQuery, error) {
	derived := backlog.New()
	if err := fill(derived, c.stores.Tree.Load()); err != nil {
		return nil, err
	}
	return c.queryOver(derived), nil
}

func (c *Core) queryOver(b *backlog.Backlog) *space.OwnerQuery {
	c.names.Lock()
	defer c.names.Unlock()
	return space.NewOwnerQuery(b.View(c.stores.Tree.Load()), c.catalog, c.stores.Members.Layout())
}

// Capture is the state of one checkpoint, kept for a check.
type Capture struct {
	Tree     *snapshot.Tree
	Views    [3]*lsm.View // in the order of Tables
	Backlog  *backlog.View
	Segments map[allocator.Address]segment.Info
	// Counted says that the segments' live figures are exact unless Stale.
	Counted bool
	// Usable is the devices' space, Blobs what metadata holds of it, and Rest
	// what the allocator has.
	Usable, Blobs []allocator.Extent
	Rest          allocator.Census
	// Faults is the damage to what lies at fixed places, or would not outlast
	// the next checkpoint.
	Faults []error
}

// Close lets go of the views.
func (k *Capture) Close() {
	k.Backlog.Close()
	for _, view := range k.Views {
		view.Release()
	}
}

// Capture pins a checkpoint, as a step of a job. The result must be closed.
func (c *Core) Capture(job *jobs.Job) (*Capture, error) {
	if err := job.BeginStep(); err != nil {
		return nil, err
	}
	defer job.EndStep()
	c.checkpoints.Lock()
	defer c.checkpoints.Unlock()
	before := c.stores.Accounts.History()
	if c.stores.Accounts.Pending() > 0 && c.stores.Media.Err() == nil {
		if err := c.checkpointLocked(checkpointPlan{}); err != nil {
			return nil, err
		}
	}
	k := &Capture{Tree: c.stores.Tree.Load(), Segments: map[allocator.Address]segment.Info{}}
	k.Faults = c.stores.VerifyManifest()
	for _, m := range c.stores.Members.Layout().Members {
		k.Usable = append(k.Usable, m.Usable())
	}
	// A crash can tear a label area, and an inspection has not mended that as other openings do.
	if !c.stores.Inspecting() || c.closedCleanly.Load() {
		k.Faults = append(k.Faults, c.stores.Members.Verify()...)
	}
	k.Backlog = c.stores.Backlog.View(k.Tree)
	for n, table := range c.stores.Tables() {
		k.Views[n] = table.View()
	}

	c.writers.Lock() // keeps the log from taking a segment
	defer c.writers.Unlock()
	k.Counted = !before.DeletionsPending() && before.Deletions == c.stores.Accounts.History().Deletions
	k.Blobs, k.Rest = c.stores.Blobs.Census()
	maps.Insert(k.Segments, c.stores.Segments.All())
	return k, nil
}
