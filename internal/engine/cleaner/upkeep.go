package cleaner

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
	// if no listing asks for them.
	surveyInterval = time.Hour
)

// WantSurvey asks for the figures of volumes and snapshots in the background.
func (c *Cleaner) WantSurvey() { c.surveyWanted.Store(true) }

// Survey makes all figures exact.
func (c *Cleaner) Survey(job *jobs.Job) error {
	c.surveyWanted.Store(false)
	return cmp.Or(c.env.Core.Fold(job), c.env.Scatter.MeasureFragmentation(job), c.env.Surveyor.Survey(job))
}

// SpaceIsLow asks for cleaning in the background.
func (c *Cleaner) SpaceIsLow() { c.supply.Raise() }

// HealingIsPossible asks for bad blocks to be healed in the background.
func (c *Cleaner) HealingIsPossible() {
	c.healable.Store(true)
	c.supply.Raise()
}

// supplySpace heals bad blocks, and cleans while space is low, so that writers need not wait for that.
func (c *Cleaner) supplySpace(ctx context.Context, _ bool) (err error) {
	job := c.env.Jobs.Begin(ctx, jobs.Unlisted, jobs.Ordinary, nil)
	defer job.End()
	if c.healable.Swap(false) {
		_, err = c.env.Healer.Heal(job)
	}
	for c.env.Jobs.Now().After(c.nextSupply) && c.env.Accounts.Low() {
		gained, cleanErr := c.cleanAhead(job)
		if err = cmp.Or(err, cleanErr); !gained || cleanErr != nil {
			c.nextSupply = c.env.Jobs.Now().Add(jobs.Tick / 4)
		}
	}
	return err
}

// Upkeep returns work to repeat. As time allows, it brings the space figures up to date,
// frees dead segments, and gives free space back to the host.
func (c *Cleaner) Upkeep() func(context.Context, bool) error {
	var (
		nextCount, nextSurvey time.Time
		counted, cleaned      space.History
		discarded             []allocator.Extent // the fences at the last discardDrained
	)
	lastSurvey, first := c.env.Jobs.Now(), true
	return func(ctx context.Context, _ bool) error {
		job := c.env.Jobs.Begin(ctx, jobs.Unlisted, jobs.Idle, nil)
		defer job.End()
		err := c.env.Mover.Settle(job)
		idle, now, l, start := !c.env.Jobs.Busy(), c.env.Accounts.History(), c.env.Members.Layout(), c.env.Jobs.Now()
		if deleted := now.Deletions != counted.Deletions; start.After(nextCount) && !c.env.Accounts.TotalsExact() &&
			(idle || deleted || c.env.Segments.Usage(0).DroppedBytes > l.OpenBytes(l.Fences, nil)/int64(l.Copies)/countShare) || deleted && idle {
			err, counted = cmp.Or(err, c.env.Core.Fold(job), c.CountAndPurge(job), c.FreeDead(job)), now
			nextCount = c.env.Jobs.Now().Add(countShare * c.env.Jobs.Since(start))
		}
		if !now.Surveyed() && start.After(nextSurvey) && (c.surveyWanted.Load() || c.env.Jobs.Since(lastSurvey) > surveyInterval) {
			err = cmp.Or(err, c.Survey(job))
			lastSurvey, nextSurvey = c.env.Jobs.Now(), c.env.Jobs.Now().Add(countShare*c.env.Jobs.Since(start))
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
	pass.wasteBytes, pass.to.Pace = c.env.Segments.SegmentBytes()/2, job.Pacer()
	for gained := true; gained && err == nil && !c.env.Jobs.Busy(); {
		if gained, err = c.clean(job, pass); err == nil {
			err = c.env.Mover.DiscardFreed(job)
		}
	}
	return err
}

// cleanAhead runs one pass before any client has to wait for it. It leaves nearly full
// segments until a client does wait, since more of their blocks may die by then.
func (c *Cleaner) cleanAhead(job *jobs.Job) (bool, error) {
	pass := c.cleaning(nil)
	pass.wasteBytes = c.env.Segments.SegmentBytes() / 32
	gained, err := c.clean(job, pass)
	if !gained && err == nil {
		gained, err = c.Rebalance(job, c.env.Space.Spread().Least)
	}
	if gained || err != nil {
		return gained, err
	}
	return false, c.env.Core.CatchUp()
}

// discardDrained discards all free space in the drained ranges of device files. A drain may
// have put its discards off, and the pool does not store which those were.
func (c *Cleaner) discardDrained(job *jobs.Job) error {
	var drained []allocator.Extent
	free := c.env.Space.Census().Free
	for _, fence := range c.env.Space.Fences() {
		for _, e := range free {
			if e.Overlaps(fence) && c.env.Media.IsFile(e.Start.Device()) {
				drained = append(drained, e.Clip(fence))
			}
		}
	}
	return c.env.Mover.Discard(job, drained)
}
