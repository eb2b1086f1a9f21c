package migrate

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/segment"
)

// Cleaner wins space back. It is safe for concurrent use.
type Cleaner struct {
	*Mover
	low                    jobs.Signal
	healable, surveyWanted atomic.Bool
	leftByPurge            atomic.Int64 // records beyond the live ones
	starving               sync.Mutex   // lets one waiting client work for all
	exhausted              atomic.Pointer[exhaustion]
}

// NewCleaner returns a Cleaner that moves blocks with m.
func NewCleaner(m *Mover) *Cleaner { return &Cleaner{Mover: m, low: jobs.NewSignal()} }

// exhaustion is the state in which reclaim last ran out of means. Until that
// changes, a full pool refuses writes at once.
type exhaustion struct {
	changes, moves uint64
	available      int
}

// Reclaim wins space for a client who waits, ahead of all other jobs, and
// reports whether that is enough.
func (c *Cleaner) Reclaim(why space.Purpose) (bool, error) {
	job := c.Jobs.Begin(context.Background(), jobs.Unlisted, jobs.Urgent, nil)
	defer job.End()
	c.starving.Lock()
	defer c.starving.Unlock()
	return c.reclaim(job, func() bool { return c.Accounts.AboveFloor(why) }, nil)
}

// CleanOnce runs one pass, and reports whether it gained anything.
func (c *Cleaner) CleanOnce(job *jobs.Job) (bool, error) { return c.clean(job, c.cleaning(nil)) }

func (c *Cleaner) cleaning(devices func(allocator.DeviceID) bool) cleaning {
	return cleaning{placement: placement{Devices: devices}, Survivors: c.Accounts.Reserves().CleanerSegments}
}

// reclaim wins space until there is enough, by ever costlier means, and reports
// whether it got there. If devices is set, it cleans for those.
func (c *Cleaner) reclaim(job *jobs.Job, enough func() bool, devices func(allocator.DeviceID) bool) (bool, error) {
	copies := c.Space.Spread().Least
	before := c.Accounts.History()
	if last := c.exhausted.Load(); devices == nil && last != nil && *last == (exhaustion{before.Changes, before.Moves, c.Space.Available()}) {
		return enough(), nil
	}
	means := []func() error{
		c.core.CatchUp,
		func() error { c.core.MergeAll(job); return c.core.CatchUp() },
		func() error { return c.countAndPurge(job) },
		func() error { return c.packMetadata(job) },
		func() error { return c.retryUnreadable(job) },
	}
	for next := 0; !enough(); {
		if !c.Jobs.Background() {
			c.core.MergeAll(job)
		}
		gained, err := c.clean(job, c.cleaning(devices))
		if !gained && err == nil && devices == nil {
			gained, err = c.rebalance(job, copies)
		}
		if gained && err == nil {
			continue
		}
		if job.Err() != nil {
			return false, job.Err()
		}
		if next == len(means) {
			if devices == nil && err == nil {
				c.exhausted.Store(&exhaustion{before.Changes, c.Accounts.History().Moves, c.Space.Available()})
			}
			return enough(), cmp.Or(job.Err(), c.core.Writable())
		}
		if err = errors.Join(err, means[next]()); err != nil && job.Err() == nil {
			c.Jobs.WarnRarely("cannot reclaim space", err)
		}
		next++
	}
	return true, nil
}

// countAndPurge makes the totals exact, and merges the tables whole if much of
// them has died. The cost of that is then in proportion to what died.
func (c *Cleaner) countAndPurge(job *jobs.Job) error {
	if err := c.surveyor.CountStale(job); err != nil {
		return err
	}
	usage := c.Segments.Usage(0)
	live, stored := usage.LiveBlocks+usage.Repeats, int64(c.BacklogTable.Stats().Records)
	// Zombies retain records that no purge removes, so those that the last one left do not count.
	left := c.leftByPurge.Load()
	if stored <= 2*live || stored-live <= 2*left {
		return c.core.CatchUp()
	}
	err := c.core.Compact(job, nil)
	c.leftByPurge.Store(max(0, int64(c.BacklogTable.Stats().Records)-live))
	return cmp.Or(err, c.core.CatchUp())
}

// retryUnreadable verifies again the segments that moves had to leave behind,
// since the fault may have passed.
func (c *Cleaner) retryUnreadable(job *jobs.Job) error {
	for segments := range slices.Chunk(c.segmentsWhere(func(_ allocator.Address, i segment.Info) bool { return i.Flags&segment.Unreadable != 0 }), 1) {
		if _, err := c.verifyAll(job, segments); err != nil {
			return err
		}
	}
	return nil
}

// withRoom calls step, which relocates, until it finds room. It takes from the
// cleaner's reserve only when cleaning can win no more.
func (c *Cleaner) withRoom(job *jobs.Job, to placement, step func(placement) error) error {
	if !c.Jobs.Background() {
		c.core.MergeAll(job)
	}
	r := c.Accounts.Reserves()
	least := to.Keep
	to.Keep = max(least, r.Floor(space.Writing)+1)
	err := step(to)
	if !errors.Is(err, syscall.ENOSPC) || c.core.Writable() != nil {
		return err
	}
	// One device may have all the free segments.
	for gained := to.Copies > 1; gained && errors.Is(err, syscall.ENOSPC); {
		var moveErr error
		if gained, moveErr = c.rebalance(job, to.Copies); moveErr != nil {
			return moveErr
		}
		if gained {
			err = step(to)
		}
	}
	if !errors.Is(err, syscall.ENOSPC) {
		return err
	}
	// Which devices have free segments does not show in the total, so
	// cleaning for some of them aims at a gain.
	goal := to.Keep + r.CleanerSegments/2
	if to.Devices != nil || to.Copies > c.Space.Spread().Least {
		goal = max(goal, c.Space.Available()+1)
	}
	won, err := c.reclaim(job, func() bool { return c.Space.Available() > goal }, to.Devices)
	if err != nil {
		return err
	}
	if to.Keep = r.Floor(space.Trimming); !won {
		to.Keep = 1
	}
	to.Keep = max(to.Keep, least)
	return step(to)
}

// freeDead frees the segments in which nothing lives.
func (c *Cleaner) freeDead(job *jobs.Job) error {
	for {
		if gained, err := c.clean(job, cleaning{}); !gained || err != nil {
			return err
		}
	}
}

// Resummarize moves a segment's live blocks, which gives them a new summary.
func (c *Cleaner) Resummarize(job *jobs.Job, at allocator.Address) error {
	e := evacuation{cleaner: c, wanted: c.inside([]allocator.Extent{c.Segments.Extent(at)}), moved: func(int64) {}}
	return e.run(job)
}
