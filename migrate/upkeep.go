package migrate

import (
	"cmp"
	"context"
	"time"

	"dedupvol/internal/engine/jobs"
)

// surveyShare keeps surveys to one part in so many of the time.
const surveyShare = 20

// SpaceIsLow asks for cleaning in the background.
func (c *Cleaner) SpaceIsLow() { c.low.Raise() }

// HealingIsPossible asks for bad blocks to be healed in the background.
func (c *Cleaner) HealingIsPossible() {
	c.healable.Store(true)
	c.low.Raise()
}

// Upkeep returns work to repeat, and the signal that asks for it. It keeps
// ahead of the clients' need for space and, as time allows, heals, surveys, and
// gives dead segments back.
func (c *Cleaner) Upkeep() (jobs.Signal, func(ctx context.Context, ticked bool) error) {
	var nextSurvey, nextAttempt time.Time
	return c.low, func(ctx context.Context, ticked bool) (err error) {
		job := c.Jobs.Begin(ctx, jobs.Unlisted, jobs.Ordinary, nil)
		defer job.End()
		if c.healable.Swap(false) {
			_, err = c.Heal(job)
		}
		for time.Now().After(nextAttempt) && c.Accounts.Low() {
			gained, cleanErr := c.cleanAhead(job)
			if err = cmp.Or(err, cleanErr); !gained || cleanErr != nil {
				nextAttempt = time.Now().Add(jobs.Tick / 4)
			}
		}
		if !ticked {
			return err
		}
		idle, history, l := !c.Jobs.Busy(), c.Accounts.History(), c.Members.Layout()
		if start := time.Now(); start.After(nextSurvey) && !history.Surveyed() &&
			(idle || history.DeletionsPending() || c.Segments.Usage(0).DroppedBytes > l.OpenBytes(l.Fences, nil)/20) {
			err = cmp.Or(err, c.surveyAndPurge(job))
			nextSurvey = time.Now().Add(surveyShare * time.Since(start))
			err = cmp.Or(err, c.freeDead(job))
		}
		if idle {
			err = cmp.Or(err, c.discardFreed(job))
		}
		return err
	}
}

// cleanAhead runs one pass before any client has to wait for it. It leaves
// nearly full segments to reclaim: they may yet empty by themselves.
func (c *Cleaner) cleanAhead(job *jobs.Job) (bool, error) {
	pass := c.cleaning(nil)
	pass.WasteBytes = c.Segments.SegmentBytes() / 32
	gained, err := c.clean(job, pass)
	if gained || err != nil {
		return gained, err
	}
	return false, c.core.CatchUp()
}
