package core

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

const (
	// After counting the orphans, the background waits orphanShare times as long as that took,
	// and at least orphanInterval.
	orphanShare    = 20
	orphanInterval = 10 * time.Second
	// retryInterval follows a count that has failed, as it does on a damaged block map.
	retryInterval = time.Minute
)

// counting is the state of the counts behind the quotas.
type counting struct {
	volumes chan struct{} // a lock that can be waited for with a context
	orphans atomic.Pointer[orphanCount]
}

type orphanCount struct {
	blocks  int64
	changes uint64 // space.History.Changes when it began
}

// SettleCharges makes every volume's charge exact as of now. That costs the differences of the
// versions deleted lately, and the whole block map of each volume that has to be counted anew.
func (c *Core) SettleCharges(ctx context.Context) error {
	return c.settleCharges(ctx, func() bool { return true })
}

// settleCharges makes the refunds, and then the counts if wanted says so.
func (c *Core) settleCharges(ctx context.Context, wanted func() bool) error {
	var owing bool
	if c.WithCatalog(func(k *catalog.Catalog) { owing = k.Owing() }); owing {
		if err := c.CatchUp(); err != nil {
			return err
		}
	} else if c.stores.Accounts.History().DeletionsPending() {
		c.checkpoints.Lock()   // one that is under way has yet to hand its refunds on
		c.checkpoints.Unlock() //nolint:staticcheck // it only waits
	}
	if err := c.stores.Accounts.Sweep(ctx); err != nil || !wanted() {
		return err
	}
	select {
	case c.counting.volumes <- struct{}{}:
		defer func() { <-c.counting.volumes }()
		return c.countVolumes(ctx)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// ChargesSettled reports whether SettleCharges has nothing to do.
func (c *Core) ChargesSettled() (settled bool) {
	c.WithCatalog(func(k *catalog.Catalog) { settled = k.ChargesSettled() })
	return settled
}

func (c *Core) countVolumes(ctx context.Context) error {
	var uncounted int
	if c.WithCatalog(func(k *catalog.Catalog) { uncounted = len(k.Uncounted()) }); uncounted == 0 {
		return nil
	}
	counts, view, store, err := c.beginCounts()
	if view != nil {
		defer view.Release()
	}
	if err != nil {
		return err
	}
	for _, count := range counts {
		err = cmp.Or(err, count.Make(func(s blockmap.Scope) (int64, error) { return blockmap.CountUnsharedIn(ctx, view, s) }))
	}
	if store {
		c.stores.Accounts.AddPending(1)
	}
	return err
}

// beginCounts returns the counts that are needed, and the block map of that instant. It takes
// a checkpoint only if the tables lag. store says whether the results are worth one: merely
// looking at a pool of an older format must not upgrade it.
func (c *Core) beginCounts() (counts []*catalog.Reckoning, view *lsm.View, store bool, err error) {
	c.checkpoints.Lock()
	defer c.checkpoints.Unlock()
	begin := func() { counts = c.catalog.BeginCounts() }
	c.writers.Lock()
	current := c.stores.Media.Err() == nil && c.stores.Accounts.Pending() == 0 || c.stores.HoldsAllInTables()
	if current {
		c.WithCatalog(func(*catalog.Catalog) { begin() })
	}
	c.writers.Unlock()
	if !current {
		if err := c.checkpointLocked(checkpointPlan{atFreeze: begin}); err != nil {
			return nil, nil, false, err
		}
	}
	return counts, c.stores.MapTable.View(), c.stores.Members.Upgraded() && !c.stores.ReadOnlyByChoice(), nil
}

// Orphans returns how much only clones still see of what they have inherited, as of the last
// count, and whether the pool is unchanged since. No volume is charged for that.
func (c *Core) Orphans() (bytes int64, current bool) {
	var clones bool
	if c.WithCatalog(func(k *catalog.Catalog) { clones = k.HasClones() }); !clones {
		return 0, true
	}
	if n := c.counting.orphans.Load(); n != nil {
		return n.blocks * block.Size, n.changes == c.stores.Accounts.History().Changes
	}
	return 0, false
}

// CountOrphans brings Orphans up to date. It writes nothing. A clone costs little while the
// snapshot that it was made from exists.
func (c *Core) CountOrphans(ctx context.Context) error {
	if _, current := c.Orphans(); current {
		return nil
	}
	changes := c.stores.Accounts.History().Changes
	blocks, err := c.countOrphans(ctx, func(*catalog.Volume) bool { return true })
	if err == nil {
		c.counting.orphans.Store(&orphanCount{blocks, changes})
	}
	return err
}

// countOrphans returns the blocks that would be orphaned if the pool had only some of its volumes.
func (c *Core) countOrphans(ctx context.Context, among func(*catalog.Volume) bool) (int64, error) {
	var (
		tree     *snapshot.Tree
		lineages []catalog.Lineage
	)
	c.WithCatalog(func(k *catalog.Catalog) { tree, lineages = k.Tree.Copy(), k.Lineages(among) })
	return catalog.CountOrphans(tree, lineages, func(s blockmap.Scope) (int64, error) { return c.stores.Map.CountUnshared(ctx, s) })
}

// accountant returns work to repeat, which keeps the charges and the orphans up to date.
func (c *Core) accountant() jobs.Work {
	var nextCharges, nextOrphans time.Time
	clock := c.stores.Jobs
	return func(ctx context.Context, _ bool) (err error) {
		if !clock.Now().Before(nextCharges) && !c.ChargesSettled() {
			if err = c.SettleCharges(ctx); err != nil {
				nextCharges = clock.Now().Add(retryInterval)
			}
		}
		if start := clock.Now(); !start.Before(nextOrphans) {
			err = cmp.Or(err, c.CountOrphans(ctx))
			nextOrphans = clock.Now().Add(max(orphanInterval, orphanShare*clock.Since(start)))
		}
		return err
	}
}
