package core

import (
	"context"
	"runtime"

	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/segment"
)

// checkpointTicks bounds how long a trickle of writes waits for a checkpoint.
const checkpointTicks = 10

func (c *Core) makeTasks() {
	c.tasks.write = c.stores.Jobs.NewTask("writing the log", func(context.Context, bool) error {
		c.stores.Log.ReserveAhead()
		c.stores.Log.WriteOut(c.tasks.write.Raise)
		c.stores.Media.SyncEarly()
		return nil
	})
	c.tasks.checkpoint = c.stores.Jobs.NewTask("checkpointing", c.checkpointer())
}

func (c *Core) startTasks() {
	for range segment.Writers {
		c.tasks.write.Start()
	}
	for range min(max(runtime.NumCPU()/2, 1), 4) {
		c.Merger.Task.Start()
	}
	c.tasks.checkpoint.Start()
	c.stores.Jobs.NewTask("counting what the volumes are charged", c.accountant()).Start()
	endShrinks := c.stores.Jobs.NewTask("finishing a shrink that was cut short", func(ctx context.Context, ticked bool) error {
		if ticked {
			return nil
		}
		return c.EndShrinks(ctx)
	})
	for _, task := range []*jobs.Task{c.stores.Jobs.NewTask("giving up deletions whose time is up", c.expire), endShrinks} {
		task.Raise()
		task.Start()
		task.Offer()
	}
}

func (c *Core) checkpointer() jobs.Work {
	var checkpoints uint64
	waited := 0
	return func(_ context.Context, ticked bool) error {
		if ticked {
			if waited++; checkpoints != c.counters.checkpoints.Load() {
				checkpoints, waited = c.counters.checkpoints.Load(), 0
			}
			if !c.stores.Jobs.Busy() || waited >= checkpointTicks {
				return c.CatchUp()
			}
		}
		return c.checkpointIf(c.stores.Accounts.CheckpointDue)
	}
}
