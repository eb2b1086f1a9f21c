package core

import (
	"cmp"
	"context"

	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/stores"
)

// ChangeLayout makes a change durable, as a step of a job. No move, merge or
// checkpoint that began under the old layout outlasts it.
func (c *Core) ChangeLayout(job *jobs.Job, change func(*members.Layout) error) error {
	return c.exclusively(job, func() error {
		if err := c.stores.Writable(); err != nil {
			return err
		}
		before := c.stores.Members.Layout()
		l := before.Copy()
		// Keep the least number of copies as it is. Otherwise adding a device would raise
		// it at once, before there is room for that many.
		l.Assured = c.stores.Space.Spread().Least
		if err := change(l); err != nil {
			return err
		}
		c.writers.Lock() // so that no write is between its check for room and its append
		c.stores.Space.SetFences(l.Fences)
		l.Fences = c.stores.Space.Fences()
		c.publish(l)
		c.writers.Unlock()
		if len(l.Members) > len(before.Members) && c.stores.Members.HasRoll() {
			c.stores.Media.RecordSoon() // the new device needs the roll too, in case the others are lost
		}
		if err := c.checkpointLocked(checkpointPlan{}); err != nil {
			return err
		}
		// New space is handed out only once a durable manifest knows of it.
		gained := l.GainedOver(before)
		if len(gained) == 0 {
			return nil
		}
		for _, e := range gained {
			c.stores.Space.Free(e)
		}
		c.stores.RewriteManifestNext() // so that its copies can lie on different devices
		return c.checkpointLocked(checkpointPlan{})
	})
}

// RewriteManifest takes a checkpoint that writes every part of the manifest anew.
func (c *Core) RewriteManifest() error {
	c.checkpoints.Lock()
	defer c.checkpoints.Unlock()
	c.stores.RewriteManifestNext()
	return c.checkpointLocked(checkpointPlan{})
}

func (c *Core) publish(l *members.Layout) {
	c.stores.Members.Publish(l)
	c.stores.Respread()
	c.provideDataCache()
}

// ChangeSettings lets change edit the settings, and makes the result durable.
func (c *Core) ChangeSettings(change func(*stores.Settings)) error {
	return c.TryChangeSettings(func(s *stores.Settings) error { change(s); return nil })
}

// TryChangeSettings is ChangeSettings for a change that may fail, and then writes nothing.
func (c *Core) TryChangeSettings(change func(*stores.Settings) error) error {
	c.checkpoints.Lock()
	defer c.checkpoints.Unlock()
	s := c.stores.Settings()
	if err := change(&s); err != nil {
		return err
	}
	if err := c.stores.SetSettings(s); err != nil {
		return err
	}
	return c.checkpointLocked(checkpointPlan{})
}

// MendMetadata reads every copy of the metadata, and writes the bad ones again.
func (c *Core) MendMetadata(ctx context.Context) error {
	for _, table := range c.stores.Tables() {
		view := table.View()
		view.Mend(ctx)
		view.Release()
	}
	c.checkpoints.Lock()
	defer c.checkpoints.Unlock()
	if c.stores.Members.Layout().Redundant() {
		if err := c.stores.Members.MendLabels(); err != nil {
			return err
		}
	}
	if len(c.stores.VerifyManifest()) > 0 {
		c.stores.RewriteManifestNext()
		return c.checkpointLocked(checkpointPlan{})
	}
	return cmp.Or(ctx.Err(), c.stores.Media.Sync())
}

// Exclusively runs work as a step, while no move, merge or checkpoint does. commit publishes
// a layout and takes a checkpoint.
func (c *Core) Exclusively(job *jobs.Job, work func(commit func(*members.Layout) error) error) error {
	return c.exclusively(job, func() error {
		return work(func(l *members.Layout) error {
			c.publish(l)
			return c.checkpointLocked(checkpointPlan{})
		})
	})
}
