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
	supply, upkeep         *jobs.Task
	healable, surveyWanted atomic.Bool
	leftByPurge            atomic.Int64 // how many more records than live references the last purge left
	reclaiming             sync.Mutex   // held by the one waiting client that reclaims space for all
	exhausted              atomic.Pointer[exhaustion]
}

// NewCleaner returns a Cleaner that moves blocks with m.
func NewCleaner(m *Mover) *Cleaner {
	c := &Cleaner{Mover: m}
	c.supply, c.upkeep = m.Jobs.NewTask("supplying space", c.supplying()), m.Jobs.NewTask("upkeep", c.Upkeep())
	return c
}

// Start begins the background work.
func (c *Cleaner) Start() {
	c.supply.Start()
	c.upkeep.Start()
	c.Jobs.NewTask("laying volumes out", c.Arranging()).Start()
}

// exhaustion is the state of the pool when reclaim last tried everything and failed.
// Until that state changes, writes are refused without trying again.
type exhaustion struct {
	changes, moves uint64
	available      int
}

// Reclaim frees space for a client that is waiting, ahead of all other jobs, and reports
// whether there is now enough for its purpose.
func (c *Cleaner) Reclaim(why space.Purpose) (bool, error) {
	job := c.Jobs.Begin(context.Background(), jobs.Unlisted, jobs.Urgent, nil)
	defer job.End()
	c.reclaiming.Lock()
	defer c.reclaiming.Unlock()
	return c.reclaim(job, func() bool { return c.Accounts.AboveFloor(why) }, nil)
}

// CleanOnce runs one pass, and reports whether it gained anything.
func (c *Cleaner) CleanOnce(job *jobs.Job) (bool, error) { return c.clean(job, c.cleaning(nil)) }

func (c *Cleaner) cleaning(devices func(allocator.DeviceID) bool) cleaning {
	return cleaning{placement: placement{Devices: devices}, Survivors: c.Accounts.Reserves().CleanerSegments}
}

// reclaim cleans until enough says so, and reports whether it got there. Whenever
// cleaning gains nothing it tries the next, costlier remedy. If devices is set, it
// cleans only segments on those devices.
func (c *Cleaner) reclaim(job *jobs.Job, enough func() bool, devices func(allocator.DeviceID) bool) (bool, error) {
	copies := c.Space.Spread().Least
	before := c.Accounts.History()
	if last := c.exhausted.Load(); devices == nil && last != nil && *last == (exhaustion{before.Changes, before.Moves, c.Space.Available()}) {
		return enough(), nil
	}
	remedies := []func() error{
		c.core.CatchUp,
		func() error { c.core.MergeAll(job); return c.core.CatchUp() },
		func() error { return c.countAndPurge(job) },
		func() error { return c.packMetadata(job) },
		func() error { return c.retryUnreadable(job) },
	}
	for next := 0; !enough(); {
		c.core.OfferMerges()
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
		if next == len(remedies) {
			if devices == nil && err == nil {
				c.exhausted.Store(&exhaustion{before.Changes, c.Accounts.History().Moves, c.Space.Available()})
			}
			return enough(), cmp.Or(job.Err(), c.core.Writable())
		}
		if err = errors.Join(err, remedies[next]()); err != nil && job.Err() == nil {
			c.Jobs.WarnRarely("cannot reclaim space", err)
		}
		next++
	}
	return true, nil
}

// countAndPurge makes the totals exact, and merges the tables whole if more than half of
// the Backlog's records are dead. That keeps the cost of the merge in proportion to what
// has died.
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

// withRoom calls step, which relocates. If that finds no room, it rebalances and cleans,
// and calls step again. step may use up the cleaner's reserve only when cleaning can
// free no more.
func (c *Cleaner) withRoom(job *jobs.Job, to placement, step func(placement) error) error {
	c.core.OfferMerges()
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
	// The total does not show which devices have free segments. So a step that needs
	// particular devices, or more copies, asks for more than there is now.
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
