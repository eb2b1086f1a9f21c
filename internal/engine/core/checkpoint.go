package core

import (
	"fmt"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/stores"
)

// checkpointPlan is what a checkpoint does besides its usual work.
type checkpointPlan struct {
	move Move
	// atFreeze is called at the frozen instant, with writers and names held.
	atFreeze func()
	// amend changes the tables once they hold exactly the frozen state.
	amend   func(*frozen) error
	closing bool
}

// frozen is the pool at the end of a consistency point.
type frozen struct {
	stores.Checkpoint
	departures catalog.Departures
}

// Checkpoint takes one now.
func (c *Core) Checkpoint() error { return c.checkpointIfReachable(func() bool { return true }) }

// checkpointIfReachable is checkpointIf for work that can be left for later. A failed checkpoint
// makes the pool read-only, so it begins none while a device is out of reach.
func (c *Core) checkpointIfReachable(due func() bool) error {
	if due() {
		if err := c.stores.Media.AwaitStalled(); err != nil {
			return err
		}
	}
	return c.checkpointIf(due)
}

// checkpointIf takes a checkpoint if one is still due once the last has ended.
func (c *Core) checkpointIf(due func() bool) error {
	c.checkpoints.Lock()
	defer c.checkpoints.Unlock()
	if !due() {
		return c.stores.Writable()
	}
	return c.checkpointLocked(checkpointPlan{})
}

// CatchUp brings the tables up to date, and frees what waits for a checkpoint.
func (c *Core) CatchUp() error {
	if c.stores.HoldsAllInTables() {
		return nil
	}
	return c.checkpointIfReachable(func() bool { return c.stores.Accounts.Pending() > 0 || c.stores.Space.WaitingBytes() > 0 })
}

// markInUse clears the clean flag on the devices, which must come before the first write.
func (c *Core) markInUse() error {
	if !c.closedCleanly.Load() {
		return nil
	}
	return c.checkpointIf(c.closedCleanly.Load)
}

// checkpointLocked takes a checkpoint. Writers wait only for the freeze. After
// that there is no way back, so a failure makes the pool read-only.
func (c *Core) checkpointLocked(plan checkpointPlan) error {
	if err := c.stores.Writable(); err != nil {
		return err
	}
	if err := c.stores.Members.Upgrade(); err != nil {
		c.stores.Media.Fail(err)
		return c.stores.Writable()
	}
	f, err := c.freeze(plan)
	if err != nil {
		return err
	}
	if err = c.flush(f); err == nil && plan.amend != nil {
		err = plan.amend(f)
	}
	if err == nil && plan.move != nil {
		err = c.finishMove(plan.move, f.Tree)
	}
	if err == nil {
		err = c.stores.Commit(&f.Checkpoint)
	}
	if err == nil {
		err = c.noteMovedOn(plan.closing)
	}
	if err != nil {
		c.stores.Media.Fail(fmt.Errorf("checkpoint: %w", err))
		return c.stores.Writable()
	}
	c.closedCleanly.Store(plan.closing)
	c.counters.checkpoints.Add(1)
	c.Merger.Task.Raise()
	return nil
}

// noteMovedOn tells the witness, after an opening's first checkpoint, that the one at
// which the pool was opened is superseded, and after its last that all earlier ones are. A
// backup of the devices can then be recognised, even one made while the pool was open.
func (c *Core) noteMovedOn(closing bool) error {
	superseded := c.openedAt
	if closing {
		superseded = c.stores.Members.Sequence() - 1
	}
	if w := c.stores.Options.Witness; w != nil && superseded != 0 {
		if err := w.Supersede(c.stores.PoolID, superseded); err != nil {
			return fmt.Errorf("noting that earlier copies of the devices are out of date: %w", err)
		}
	}
	c.openedAt = 0
	return nil
}

func (c *Core) freeze(plan checkpointPlan) (*frozen, error) {
	c.writers.Lock()
	defer c.writers.Unlock()
	if plan.move != nil {
		if survivors := plan.move.Survivors(); len(survivors) > 0 {
			if err := c.stores.Log.AppendRecord(survivorsRecord(survivors), nil); err != nil {
				return nil, c.appendFailed(err)
			}
		}
		plan.move.Switch()
	}
	if plan.closing {
		c.closedCleanly.Store(true) // holds further writers back
	}
	f := &frozen{Checkpoint: stores.Checkpoint{Settings: c.stores.Settings(), Lineage: c.lineage, Clean: plan.closing}}
	f.Cut = c.stores.Log.Cut()
	c.stores.Map.Freeze()
	c.stores.Backlog.Freeze()
	c.stores.Index.Freeze()
	c.names.Lock()
	defer c.names.Unlock()
	c.catalog.Tree.Advance()
	f.Tree, f.Catalog, f.History = c.catalog.Tree.Copy(), c.catalog.Encode(), c.stores.Accounts.Freeze()
	if f.Features = c.catalog.Features(); !plan.closing {
		f.Features = append(f.Features, c.features.wanted...)
	}
	f.departures = c.catalog.TakeDepartures()
	if c.ledger.Trim(f.Tree); plan.atFreeze != nil {
		plan.atFreeze()
	}
	return f, nil
}

// flush turns the frozen write stores into runs.
func (c *Core) flush(f *frozen) error {
	c.stores.Jobs.Interleave()
	c.writeOut()
	c.stores.Log.Settle(f.Cut.Growth)
	t := c.stores.Accounts.NewTally()
	if err := c.stores.Backlog.Flush(t.Note); err != nil {
		return err
	}
	t.Finish(f.Cut.Growth)
	if err := c.stores.Map.Flush(); err != nil {
		return err
	}
	if err := c.stores.Index.Flush(); err != nil {
		return err
	}
	c.stores.Accounts.Departed(f.departures, c.stores.MapTable, f.History)
	c.stores.Tree.Store(f.Tree)
	c.writers.Lock()
	defer c.writers.Unlock()
	c.stores.Index.Thaw()
	c.generation.Add(1)
	return nil
}
