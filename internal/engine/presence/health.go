package presence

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
func (k *Keeper) HealthWatch() func(context.Context, bool) error {
	known := map[uint64]media.Health{} // by serial
	return func(context.Context, bool) error {
		k.Media.Probe()
		k.Pool.Respread()
		for _, m := range k.Members.Layout().Members {
			was, is := known[m.Serial], k.Media.Health(m.ID)
			known[m.Serial] = is
			if is.Slow && !was.Slow {
				k.Logger.Warn("a device is far slower than it should be", "device", m.Name, "answer_took", is.Lag.Round(time.Millisecond))
			} else if was.Slow && !is.Slow {
				k.Logger.Info("a device is no longer slow", "device", m.Name)
			}
			if is.Full && !was.Full {
				k.Logger.Warn("the storage under a device is full, and the pool waits for room there", "device", m.Name)
			}
		}
		// Every flush waits for the segment that the log is in, so the log leaves a slow device if it can.
		slow := k.Space.Spread().Slow
		if len(slow) == 0 || !k.Accounts.AboveFloor(space.Writing) || !k.Log.CanLeave(slow) {
			return nil
		}
		return k.Core.SealHead(func(allocator.Address, bool) bool { return true })
	}
}

// ClearErrors forgets the error counts of some devices, and accepts their present speed.
func (k *Keeper) ClearErrors(names []string) error {
	var ids []allocator.DeviceID
	for _, name := range names {
		m, err := k.Members.Layout().Find(name)
		if err = cmp.Or(err, k.Pool.Writable()); err != nil {
			return err
		}
		ids = append(ids, m.ID)
	}
	for _, id := range ids {
		k.Media.Clear(id)
	}
	return k.Core.Checkpoint()
}
