package core

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"dedupvol/backlog"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/manifest"
)

// mergeOptions returns the options for each table, in the order of Tables. A merge
// purges only what the last checkpoint's versions do not need, since no later checkpoint
// can need that either.
func (c *Core) mergeOptions() (options [3]lsm.MergeOptions) {
	tree := c.tree.Load()
	for i, reduce := range []lsm.Reducer{blockmap.Reducer(tree), backlog.Reducer(tree), c.Index.Reducer()} {
		options[i] = lsm.MergeOptions{
			Reduce: reduce, PartitionRecords: c.Accounts.Reserves().PartitionRecords,
			Room: func(bytes int64) bool { return c.Media.Err() == nil && bytes <= c.Accounts.MetadataRoom() },
		}
	}
	return options
}

// mergeOnce does the most pressing merge of each table, and reports whether
// it finished any.
func (c *Core) mergeOnce(ctx context.Context, leastRuns int) (merged bool) {
	c.merging.RLock()
	defer c.merging.RUnlock()
	options := c.mergeOptions()
	for i, table := range c.Tables() {
		options[i].LeastRuns = leastRuns
		switch due, err := table.Merge(ctx, options[i]); {
		case due && err == nil:
			merged = true
			c.counters.merges.Add(1)
		case errors.Is(err, lsm.ErrNoRoom):
			c.maintenance.SpaceIsLow()
		case err != nil && ctx.Err() == nil:
			c.Jobs.WarnRarely("a merge failed", err)
		}
	}
	return merged
}

// MergeAll merges until nothing is due that can be done.
func (c *Core) MergeAll(ctx context.Context) {
	for ctx.Err() == nil && c.mergeOnce(ctx, 0) {
		c.Jobs.Interleave()
	}
}

// Compact merges into one run each partition that has a run that wanted accepts, or
// every partition if wanted is nil.
func (c *Core) Compact(ctx context.Context, wanted func(*blob.Blob) bool) (err error) {
	for i, table := range c.Tables() {
		for from := new(lsm.Key); from != nil && ctx.Err() == nil; {
			var partErr error
			from, partErr = c.compactPartition(ctx, i, table, *from, wanted)
			err = cmp.Or(err, partErr)
		}
	}
	return cmp.Or(ctx.Err(), err)
}

func (c *Core) compactPartition(ctx context.Context, i int, table *lsm.Table, from lsm.Key, wanted func(*blob.Blob) bool) (next *lsm.Key, err error) {
	attempt := func() {
		c.merging.Lock()
		defer c.merging.Unlock()
		next, err = table.CompactPartition(ctx, from, c.mergeOptions()[i], wanted)
	}
	if attempt(); errors.Is(err, lsm.ErrNoRoom) {
		// The runs that earlier merges replaced are waiting for a checkpoint.
		if err = c.CatchUp(); err == nil {
			attempt()
		}
	}
	return next, err
}

// MendMetadata reads every copy of the metadata, and writes the bad ones again.
func (c *Core) MendMetadata(ctx context.Context) error {
	for _, table := range c.Tables() {
		view := table.View()
		view.Mend(ctx)
		view.Release()
	}
	c.checkpoints.Lock()
	defer c.checkpoints.Unlock()
	if c.Members.Layout().Copies > 1 {
		if err := c.Members.MendLabels(); err != nil {
			return err
		}
	}
	if slices.ContainsFunc(c.stored.all(), func(p *manifest.Part) bool { return p.Verify() != nil }) {
		c.stored.rewrite = true
		return c.checkpointLocked(checkpointPlan{})
	}
	return cmp.Or(ctx.Err(), c.Media.Sync())
}

// busyMergeRuns is how many runs a partition may gather while clients are active.
// A burst of writes then meets no merge, and a long stream fewer and wider ones.
const busyMergeRuns = 8

// mergeInBackground is MergeAll, but puts off what it can while clients are active or blocks move.
func (c *Core) mergeInBackground(ctx context.Context, _ bool) error {
	for ctx.Err() == nil {
		leastRuns := 0
		if (c.Jobs.Busy() || c.isMoving()) && !c.Accounts.Low() {
			leastRuns = busyMergeRuns
		}
		if !c.mergeOnce(ctx, leastRuns) {
			break
		}
		c.tasks.merge.Raise() // another partition may be due too
	}
	return nil
}
