// Package cleaner wins space back: for a writer who waits, for another policy's move, in
// the background, and for gc. It chooses the segments, and the mover empties them.
//
// Invariants:
//   - A pass never fills more segments than it frees, and a full survivor is not worth
//     cleaning again, so cleaning ends.
//   - A writer is refused only after every remedy has won nothing.
//   - Live blocks behind a fence are left to the drain.
package cleaner

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/mover"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/segment"
)

// Env is all that the cleaner may touch.
type Env struct {
	Mover *mover.Mover
	Core  interface {
		Checkpoint() error
		CatchUp() error
		SealHead(wanted func(head allocator.Address, hasBlocks bool) bool) error
		Fold(*jobs.Job) error
		EndShrinks(context.Context) error
	}
	Tables interface {
		MergeAll(context.Context)
		OfferMerges()
		Compact(ctx context.Context, wanted func(*blob.Blob) bool) error
	}
	Scatter      interface{ MeasureFragmentation(context.Context) error }
	Healer       interface{ Heal(*jobs.Job) (int, error) }
	Surveyor     *space.Surveyor
	Media        *media.Set
	Space        *allocator.Allocator
	Segments     *segment.Table
	Log          *segment.Log
	BacklogTable *lsm.Table
	Members      *members.Set
	Accounts     *space.Accounts
	Jobs         *jobs.Scheduler
	Logger       *slog.Logger
	Writable     func() error
	// AutoRecompress reports whether cold segments are to be packed unasked.
	AutoRecompress func() bool
}

// Cleaner wins space back. It is safe for concurrent use.
type Cleaner struct {
	env                    Env
	supply, upkeep         *jobs.Task
	nextSupply             time.Time // when the supply task may try again after a pass that gained nothing
	healable, surveyWanted atomic.Bool
	leftByPurge            atomic.Int64 // how many more records than live references the last purge left
	reclaiming             sync.Mutex   // held by the one waiting client that reclaims space for all
	exhausted              atomic.Pointer[exhaustion]
	shortlists             shortlists
}

// New returns a Cleaner whose background work has not begun.
func New(env Env) *Cleaner {
	c := &Cleaner{env: env}
	c.supply, c.upkeep = env.Jobs.NewTask("supplying space", c.supplySpace), env.Jobs.NewTask("upkeep", c.Upkeep())
	return c
}

// Start begins the background work.
func (c *Cleaner) Start() {
	c.supply.Start()
	c.upkeep.Start()
	c.env.Jobs.NewTask("packing cold segments", c.Repacking()).Start()
}

// DiscardsWhenIdle implements mover.Cleaner.
func (c *Cleaner) DiscardsWhenIdle() bool { return c.upkeep.Started() }

// exhaustion is the state of the pool when reclaim last tried everything and failed.
// Until that state changes, writes are refused without trying again.
type exhaustion struct {
	changes, moves uint64
	available      int
}

// Reclaim frees space for a client that is waiting, ahead of all other jobs, and reports
// whether there is now enough for its purpose.
func (c *Cleaner) Reclaim(why space.Purpose) (bool, error) {
	job := c.env.Jobs.Begin(context.Background(), jobs.Unlisted, jobs.Urgent, nil)
	defer job.End()
	c.reclaiming.Lock()
	defer c.reclaiming.Unlock()
	return c.reclaim(job, func() bool { return c.env.Accounts.AboveFloor(why) }, nil)
}

// reclaim cleans until enough says so, and reports whether it got there. Whenever
// cleaning gains nothing it tries the next, costlier remedy. If devices is set, it
// cleans only segments on those devices.
func (c *Cleaner) reclaim(job *jobs.Job, enough func() bool, devices func(allocator.DeviceID) bool) (bool, error) {
	copies := c.env.Space.Spread().Least
	before := c.env.Accounts.History()
	if last := c.exhausted.Load(); devices == nil && last != nil && *last == (exhaustion{before.Changes, before.Moves, c.env.Space.Available()}) {
		return enough(), nil
	}
	remedies := []func() error{
		c.env.Core.CatchUp,
		func() error { c.env.Tables.MergeAll(job); return c.env.Core.CatchUp() },
		func() error { return c.CountAndPurge(job) },
		func() error { return c.packMetadata(job) },
		func() error { return c.retryUnreadable(job) },
	}
	for next := 0; !enough(); {
		c.env.Tables.OfferMerges()
		gained, err := c.clean(job, c.cleaning(devices))
		if !gained && err == nil && devices == nil {
			gained, err = c.Rebalance(job, copies)
		}
		if gained && err == nil {
			continue
		}
		if job.Err() != nil {
			return false, job.Err()
		}
		if next == len(remedies) {
			if devices == nil && err == nil {
				c.exhausted.Store(&exhaustion{before.Changes, c.env.Accounts.History().Moves, c.env.Space.Available()})
			}
			return enough(), cmp.Or(job.Err(), c.env.Writable())
		}
		if err = errors.Join(err, remedies[next]()); err != nil && job.Err() == nil {
			c.env.Jobs.WarnRarely("cannot reclaim space", err)
		}
		next++
	}
	return true, nil
}

// CountAndPurge makes the totals exact, and merges the tables whole if more than half of
// the Backlog's records are dead. That keeps the cost of the merge in proportion to what
// has died.
func (c *Cleaner) CountAndPurge(job *jobs.Job) error {
	if err := c.env.Surveyor.CountStale(job); err != nil {
		return err
	}
	usage := c.env.Segments.Usage(0)
	live, stored := usage.LiveBlocks+usage.Repeats, int64(c.env.BacklogTable.Stats().Records)
	// Zombies retain records that no purge removes, so those that the last one left do not count.
	left := c.leftByPurge.Load()
	if stored <= 2*live || stored-live <= 2*left {
		return c.env.Core.CatchUp()
	}
	err := c.env.Tables.Compact(job, nil)
	c.leftByPurge.Store(max(0, int64(c.env.BacklogTable.Stats().Records)-live))
	return cmp.Or(err, c.env.Core.CatchUp())
}

// WithRoom calls step, which relocates. If that finds no room, it rebalances and cleans,
// and calls step again. step may use up the cleaner's reserve only when cleaning can
// free no more.
func (c *Cleaner) WithRoom(job *jobs.Job, to mover.Destination, step func(mover.Destination) error) error {
	c.env.Tables.OfferMerges()
	r := c.env.Accounts.Reserves()
	least := to.Keep
	to.Keep = max(least, r.Floor(space.Writing)+1)
	err := step(to)
	if !errors.Is(err, syscall.ENOSPC) || c.env.Writable() != nil {
		return err
	}
	// One device may have all the free segments.
	for gained := to.Copies > 1; gained && errors.Is(err, syscall.ENOSPC); {
		var moveErr error
		if gained, moveErr = c.Rebalance(job, to.Copies); moveErr != nil {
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
	if to.Devices != nil || to.Copies > c.env.Space.Spread().Least {
		goal = max(goal, c.env.Space.Available()+1)
	}
	won, err := c.reclaim(job, func() bool { return c.env.Space.Available() > goal }, to.Devices)
	if err != nil {
		return err
	}
	if to.Keep = r.Floor(space.Trimming); !won {
		to.Keep = 1
	}
	to.Keep = max(to.Keep, least)
	return step(to)
}

// Resummarize moves a segment's live blocks, which gives them a new summary.
func (c *Cleaner) Resummarize(job *jobs.Job, at allocator.Address) error {
	wanted := func(other allocator.Address, _ segment.Info) bool { return c.env.Segments.Extent(other).Contains(at) }
	_, err := c.env.Mover.Evacuate(job, c, mover.Evacuation{Wanted: wanted, Moved: func(int64) {}})
	return err
}

// retryUnreadable verifies again the segments that moves had to leave behind,
// since the fault may have passed.
func (c *Cleaner) retryUnreadable(job *jobs.Job) error {
	for segments := range slices.Chunk(c.env.Segments.Where(func(_ allocator.Address, i segment.Info) bool { return i.Flags&segment.Unreadable != 0 }), 1) {
		if _, err := c.env.Mover.Verify(job, segments); err != nil {
			return err
		}
	}
	return nil
}

// Rebalance moves some segments onto a device whose free space cannot be used because
// the others lack room for the remaining copies, as after it was added to a full pool.
// It reports whether it moved any.
func (c *Cleaner) Rebalance(job *jobs.Job, copies int) (bool, error) {
	target, found := c.env.Space.Underused(copies)
	if !found {
		return false, nil
	}
	to := mover.Destination{Devices: func(id allocator.DeviceID) bool { return id == target }, Pace: job.Pacer()}
	done, err := c.env.Mover.Run(job, mover.Order{To: to, IfRoom: true, Choose: func(p mover.Plan) error {
		excluded := append(c.env.Space.Fences(), allocator.Whole(target))
		segments := c.env.Segments.Where(func(at allocator.Address, info segment.Info) bool {
			return info.State == segment.Sealed && info.Flags&segment.Unreadable == 0 && !c.env.Segments.Touches(at, info, excluded)
		})
		return p.TakeSegments(segments[:min(len(segments), c.env.Accounts.Reserves().CleanerSegments)])
	}})
	return done.Taken > 0, err
}

// FitReserves calls gain until the reserves fit into the free segments that no fence covers,
// or until it gains nothing. It returns the bytes that are free there, in that many copies,
// and how many the reserves still lack.
func (c *Cleaner) FitReserves(fences []allocator.Extent, copies int, gain func() (bool, error)) (free, missing int64, err error) {
	reserves := c.env.Accounts.Reserves()
	needed := reserves.MetadataBytes + int64(reserves.Floor(space.Trimming))*c.env.Segments.SegmentBytes()
	for gained := true; err == nil; gained, err = gain() {
		open := map[allocator.DeviceID]int64{}
		for _, e := range c.env.Space.Census().Free {
			if id := e.Start.Device(); c.env.Media.Writable(id) {
				open[id] += members.OpenIn(e, fences)
			}
		}
		if free = allocator.Replicable(open, copies); free >= needed || !gained {
			break
		}
	}
	return free, needed - free, err
}
