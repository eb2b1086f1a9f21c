package core

import (
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
)

// ChangeLayout makes a change durable, as a step of a job. No move, merge or
// checkpoint that began under the old layout outlasts it.
func (c *Core) ChangeLayout(job *jobs.Job, change func(*members.Layout) error) error {
	return c.exclusively(job, func() error {
		if err := c.Writable(); err != nil {
			return err
		}
		before := c.Members.Layout()
		l := before.Copy()
		// Keep the least number of copies as it is. Otherwise adding a device would raise
		// it at once, before there is room for that many.
		l.Assured = c.Space.Spread().Least
		if err := change(l); err != nil {
			return err
		}
		c.writers.Lock() // so that no write is between its check for room and its append
		c.Space.SetFences(l.Fences)
		l.Fences = c.Space.Fences()
		c.publish(l)
		c.writers.Unlock()
		if len(l.Members) > len(before.Members) && c.Members.HasRoll() {
			c.Media.RecordSoon() // the new device needs the roll too, in case the others are lost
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
			c.Space.Free(e)
		}
		c.stored.rewrite = true // so that its copies can lie on different devices
		return c.checkpointLocked(checkpointPlan{})
	})
}

// RewriteManifest takes a checkpoint that writes every part of the manifest anew.
func (c *Core) RewriteManifest() error {
	c.checkpoints.Lock()
	defer c.checkpoints.Unlock()
	c.stored.rewrite = true
	return c.checkpointLocked(checkpointPlan{})
}

func (c *Core) publish(l *members.Layout) {
	c.Members.Publish(l)
	c.respread()
	c.provideDataCache()
}
