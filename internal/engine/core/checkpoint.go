package core

import (
	"fmt"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/segment"
	"dedupvol/snapshot"
)

// checkpointPlan is what a checkpoint does besides its usual work.
type checkpointPlan struct {
	move Move
	// amend changes the tables once they hold exactly the frozen state.
	amend   func(*frozen) error
	closing bool
}

// frozen is the pool at the end of a consistency point.
type frozen struct {
	cut        segment.Cut
	tree       *snapshot.Tree
	catalog    []byte
	history    space.History
	settings   Settings
	departures catalog.Departures
}

// Checkpoint takes one now.
func (c *Core) Checkpoint() error { return c.checkpointIf(func() bool { return true }) }

// checkpointIf takes a checkpoint if one is still due once the last has ended.
func (c *Core) checkpointIf(due func() bool) error {
	c.checkpoints.Lock()
	defer c.checkpoints.Unlock()
	if !due() {
		return c.Writable()
	}
	return c.checkpointLocked(checkpointPlan{})
}

// CatchUp brings the tables up to date, and frees what waits for a checkpoint.
func (c *Core) CatchUp() error {
	if c.inspection == inspectingCheckpoint {
		return nil
	}
	return c.checkpointIf(func() bool { return c.Accounts.Pending() > 0 || c.Space.WaitingBytes() > 0 })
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
	if err := c.Writable(); err != nil {
		return err
	}
	if err := c.Members.Upgrade(); err != nil {
		c.Media.Fail(err)
		return c.Writable()
	}
	f, err := c.freeze(plan)
	if err != nil {
		return err
	}
	if err = c.flush(f); err == nil && plan.amend != nil {
		err = plan.amend(f)
	}
	if err == nil && plan.move != nil {
		err = c.finishMove(plan.move, f.tree)
	}
	if err == nil {
		err = c.commit(f, plan.closing)
	}
	if err == nil {
		err = c.noteMovedOn(plan.closing)
	}
	if err != nil {
		c.Media.Fail(fmt.Errorf("checkpoint: %w", err))
		return c.Writable()
	}
	c.closedCleanly.Store(plan.closing)
	c.counters.checkpoints.Add(1)
	c.Accounts.SizeReserves(c.Members.Layout(), c.stored.catalogBytes())
	c.tasks.merge.Raise()
	return nil
}

// noteMovedOn tells the witness, after an opening's first checkpoint, that the one at
// which the pool was opened is superseded, and after its last that all earlier ones are. A
// backup of the devices can then be recognised, even one made while the pool was open.
func (c *Core) noteMovedOn(closing bool) error {
	superseded := c.openedAt
	if closing {
		superseded = c.Members.Sequence() - 1
	}
	if w := c.options.Witness; w != nil && superseded != 0 {
		if err := w.Supersede(c.poolID, superseded); err != nil {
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
			if err := c.Log.AppendRecord(survivorsRecord(survivors), nil); err != nil {
				return nil, c.appendFailed(err)
			}
		}
		plan.move.Switch()
	}
	if plan.closing {
		c.closedCleanly.Store(true) // holds further writers back
	}
	f := &frozen{settings: c.Settings()}
	f.cut = c.Log.Cut()
	c.Map.Freeze()
	c.Backlog.Freeze()
	c.Index.Freeze()
	c.names.Lock()
	defer c.names.Unlock()
	c.catalog.Tree.Advance()
	f.tree, f.catalog, f.history = c.catalog.Tree.Copy(), c.catalog.Encode(), c.Accounts.Freeze()
	f.departures = c.catalog.TakeDepartures()
	return f, nil
}

// flush turns the frozen write stores into runs.
func (c *Core) flush(f *frozen) error {
	c.Jobs.Interleave()
	c.writeOut()
	c.Log.Settle(f.cut.Growth)
	t := c.Accounts.NewTally()
	if err := c.Backlog.Flush(t.Note); err != nil {
		return err
	}
	t.Finish(f.cut.Growth)
	if err := c.Map.Flush(); err != nil {
		return err
	}
	if err := c.Index.Flush(); err != nil {
		return err
	}
	c.Accounts.Departed(f.departures, c.MapTable, f.history)
	c.tree.Store(f.tree)
	c.writers.Lock()
	defer c.writers.Unlock()
	c.Index.Thaw()
	c.generation.Add(1)
	return nil
}

// commit makes all that was written durable, and only then writes the record.
func (c *Core) commit(f *frozen, clean bool) error {
	if err := c.writeParts(f); err != nil {
		return err
	}
	root, unneeded, err := c.writeRoot(f)
	if err != nil {
		return err
	}
	if err := c.Log.Sync(); err != nil {
		return err
	}
	if err := c.Members.WriteMarks(); err != nil {
		return err
	}
	c.Jobs.Interleave()
	if err := c.Members.WriteRecords(label.Record{Clean: clean, Root: root, Age: uint64(f.cut.Age), Features: f.settings.features()}, c.stored.root[0].Blob); err != nil {
		return err
	}
	c.Space.Release(unneeded)
	return nil
}
