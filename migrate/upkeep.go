package migrate

import (
	"cmp"
	"context"
	"slices"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/space"
)

const (
	// countShare limits background counting: after each count, the next waits this many
	// times as long as it took.
	countShare = 20
	// surveyInterval is how long the figures of volumes and snapshots may lag
	// in an idle pool, if no listing asks for them.
	surveyInterval = time.Hour
)

// WantSurvey asks for the figures of volumes and snapshots in the background.
func (c *Cleaner) WantSurvey() { c.surveyWanted.Store(true) }

// Survey makes all figures exact.
func (c *Cleaner) Survey(job *jobs.Job) error {
	c.surveyWanted.Store(false)
	return cmp.Or(c.core.Fold(job), c.core.MeasureFragmentation(job), c.surveyor.Survey(job))
}

// SpaceIsLow asks for cleaning in the background.
func (c *Cleaner) SpaceIsLow() { c.supply.Raise() }

// HealingIsPossible asks for bad blocks to be healed in the background.
func (c *Cleaner) HealingIsPossible() {
	c.healable.Store(true)
	c.supply.Raise()
}

// supplying returns work to repeat, which heals bad
// blocks, and cleans while space is low, so that writers need not wait for that.
func (c *Cleaner) supplying() jobs.Work {
	var nextAttempt time.Time
	return func(ctx context.Context, _ bool) (err error) {
		job := c.Jobs.Begin(ctx, jobs.Unlisted, jobs.Ordinary, nil)
		defer job.End()
		if c.healable.Swap(false) {
			_, err = c.Heal(job)
		}
		for c.Jobs.Now().After(nextAttempt) && c.Accounts.Low() {
			gained, cleanErr := c.cleanAhead(job)
			if err = cmp.Or(err, cleanErr); !gained || cleanErr != nil {
				nextAttempt = c.Jobs.Now().Add(jobs.Tick / 4)
			}
		}
		return err
	}
}

// Upkeep returns work to repeat. As time allows, it brings the space figures up to date,
// frees dead segments, and gives free space back to the host.
func (c *Cleaner) Upkeep() func(context.Context, bool) error {
	var (
		nextCount, nextSurvey time.Time
		counted, cleaned      space.History
		discarded             []allocator.Extent // the fences at the last discardDrained
	)
	lastSurvey, first := c.Jobs.Now(), true
	return func(ctx context.Context, _ bool) error {
		job := c.Jobs.Begin(ctx, jobs.Unlisted, jobs.Idle, nil)
		defer job.End()
		err := c.settle(job)
		idle, now, l, start := !c.Jobs.Busy(), c.Accounts.History(), c.Members.Layout(), c.Jobs.Now()
		if deleted := now.Deletions != counted.Deletions; start.After(nextCount) && !c.Accounts.TotalsExact() &&
			(idle || deleted || c.Segments.Usage(0).DroppedBytes > l.OpenBytes(l.Fences, nil)/int64(l.Copies)/countShare) || deleted && idle {
			err, counted = cmp.Or(err, c.core.Fold(job), c.countAndPurge(job), c.freeDead(job)), now
			nextCount = c.Jobs.Now().Add(countShare * c.Jobs.Since(start))
		}
		if !now.Surveyed() && start.After(nextSurvey) && (c.surveyWanted.Load() || idle && c.Jobs.Since(lastSurvey) > surveyInterval) {
			err = cmp.Or(err, c.Survey(job))
			lastSurvey, nextSurvey = c.Jobs.Now(), c.Jobs.Now().Add(countShare*c.Jobs.Since(start))
		}
		if idle && l.Migration == nil && (first || now != cleaned) {
			err, cleaned, first = cmp.Or(err, c.cleanWhileIdle(job)), now, false
		}
		if idle && l.Migration == nil && !slices.Equal(l.Fences, discarded) {
			err, discarded = cmp.Or(err, c.discardDrained(job)), l.Fences
		}
		return err
	}
}

// cleanWhileIdle cleans the segments that are mostly dead, for as long as the pool is
// idle, and gives what is free back to the host.
func (c *Cleaner) cleanWhileIdle(job *jobs.Job) (err error) {
	pass := c.cleaning(nil)
	pass.WasteBytes, pass.Pace = c.Segments.SegmentBytes()/2, job.Pacer()
	for gained := true; gained && err == nil && !c.Jobs.Busy(); {
		if gained, err = c.clean(job, pass); err == nil {
			err = c.discardFreed(job)
		}
	}
	return err
}

// cleanAhead runs one pass before any client has to wait for it. It leaves nearly full
// segments until a client does wait, since more of their blocks may die by then.
func (c *Cleaner) cleanAhead(job *jobs.Job) (bool, error) {
	pass := c.cleaning(nil)
	pass.WasteBytes = c.Segments.SegmentBytes() / 32
	gained, err := c.clean(job, pass)
	if !gained && err == nil {
		gained, err = c.rebalance(job, c.Space.Spread().Least)
	}
	if gained || err != nil {
		return gained, err
	}
	return false, c.core.CatchUp()
}
