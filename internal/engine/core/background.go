package core

import (
	"context"
	"runtime"

	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/segment"
)

// checkpointTicks bounds how long a trickle of writes waits for a checkpoint.
const checkpointTicks = 10

func (c *Core) startBackground() {
	c.watchDevices()
	c.Repeat(nil, c.HealthWatch())
	for range segment.Writers {
		c.Repeat(c.signals.write, func(context.Context, bool) error {
			c.Log.ReserveAhead()
			c.Log.WriteOut(c.signals.write.Raise)
			c.Media.SyncEarly()
			return nil
		})
	}
	c.Repeat(c.signals.checkpoint, c.checkpointer())
	for range min(max(runtime.NumCPU()/2, 1), 4) {
		c.Repeat(c.signals.merge, c.mergeInBackground)
	}
}

// Repeat is the scheduler's Repeat, for work that needs a writable pool.
func (c *Core) Repeat(signal jobs.Signal, work func(ctx context.Context, ticked bool) error) {
	c.Jobs.Repeat(signal, func(ctx context.Context, ticked bool) error {
		if c.Writable() != nil {
			return nil //nolint:nilerr // Writable has logged it
		}
		return work(ctx, ticked)
	})
}

func (c *Core) checkpointer() func(context.Context, bool) error {
	var checkpoints uint64
	waited := 0
	return func(_ context.Context, ticked bool) error {
		if ticked {
			if waited++; checkpoints != c.counters.checkpoints.Load() {
				checkpoints, waited = c.counters.checkpoints.Load(), 0
			}
			if !c.Jobs.Busy() || waited >= checkpointTicks {
				return c.CatchUp()
			}
		}
		return c.checkpointIf(c.Accounts.CheckpointDue)
	}
}
