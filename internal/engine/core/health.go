package core

import (
	"cmp"
	"context"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/media"
)

// HealthWatch returns work to repeat. It probes the devices that seem slow, keeps new data
// away from those that are, and logs each change in a device's health.
func (c *Core) HealthWatch() func(context.Context, bool) error {
	known := map[uint64]media.Health{} // by serial
	return func(context.Context, bool) error {
		c.Media.Probe()
		c.respread()
		for _, m := range c.Members.Layout().Members {
			was, is := known[m.Serial], c.Media.Health(m.ID)
			known[m.Serial] = is
			if is.Slow && !was.Slow {
				c.Logger.Warn("a device is far slower than it should be", "device", m.Name, "answer_took", is.Lag.Round(time.Millisecond))
			} else if was.Slow && !is.Slow {
				c.Logger.Info("a device is no longer slow", "device", m.Name)
			}
			if is.Full && !was.Full {
				c.Logger.Warn("the storage under a device is full, and the pool waits for room there", "device", m.Name)
			}
		}
		// Every flush waits for the segment that the log is in, so the log leaves a slow device if it can.
		slow := c.Space.Spread().Slow
		if len(slow) == 0 || !c.Accounts.AboveFloor(space.Writing) || !c.Log.CanLeave(slow) {
			return nil
		}
		return c.SealHead(func(allocator.Address, bool) bool { return true })
	}
}

// ClearErrors forgets the error counts of some devices, and accepts their present speed.
func (c *Core) ClearErrors(names []string) error {
	var ids []allocator.DeviceID
	for _, name := range names {
		m, err := c.Members.Layout().Find(name)
		if err = cmp.Or(err, c.Writable()); err != nil {
			return err
		}
		ids = append(ids, m.ID)
	}
	for _, id := range ids {
		c.Media.Clear(id)
	}
	return c.Checkpoint()
}
