package tiers

import (
	"cmp"
	"context"
	"slices"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/heat"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/mover"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/segment"
)

// demotion returns work to repeat, which keeps room on the fast devices, and the log there.
func (b *Balancer) demotion() jobs.Work {
	var (
		waits uint64
		// After a round that left too little room, the next waits for new data or for a while.
		retryAge segment.Age
		retry    time.Time
	)
	return func(ctx context.Context, _ bool) error {
		before := waits
		if waits = b.env.Log.SlowWaits(); !b.classes().Mixed() || b.logTakesSlowDevices(before) {
			return nil
		}
		var err error
		if r := b.FastRoom(); r.below(lowShare) && (b.env.Log.Age() >= retryAge || !b.env.Jobs.Now().Before(retry)) {
			err = b.inJob(ctx, "demote", b.demoteIfShort)
			if retryAge, retry = 0, b.env.Jobs.Now().Add(retryTime); b.FastRoom().below(lowShare) && b.env.Log.SlowWaits() == waits {
				retryAge = b.env.Log.Age() + segment.Age(b.batchSegments(r))
			}
			waits = b.env.Log.SlowWaits()
		}
		return cmp.Or(err, b.leaveSlowDevices(nil))
	}
}

// logTakesSlowDevices reports whether writers have waited for slow devices since SlowWaits had
// some value. Demotion would then only add seeks, so it pauses, unless the metadata needs its room.
func (b *Balancer) logTakesSlowDevices(waits uint64) bool {
	least, _ := b.fastFree()
	return b.env.Log.SlowWaits() != waits && least >= b.env.Accounts.Reserves().MetadataBytes*3/4
}

// leaveSlowDevices ends a head that has spilled, once the next would not. Every flush waits for it.
func (b *Balancer) leaveSlowDevices(*jobs.Job) error {
	if !b.env.Accounts.AboveFloor(space.Writing) || !b.env.Log.CanLeave(b.classes().Slow) {
		return nil
	}
	return b.env.Core.SealHead(func(head allocator.Address, _ bool) bool {
		return b.env.Segments.Get(head).Strength(head, b.classes().IsSlow) > 0
	})
}

// rank orders the segments on fast devices by how little they deserve their place.
type rank uint8

const (
	dead rank = iota
	cold
	warm
	pinned
)

// goals has, for each rank, the share of the room that is made free at its expense.
type goals [pinned + 1]share

var (
	forWriters = goals{ampleShare, ampleShare, urgentShare, lastShare}
	forPinned  = goals{ampleShare, ampleShare, ampleShare}
	forHotData = goals{ampleShare, ampleShare}
)

// victim is a segment that could go down.
type victim struct {
	at   allocator.Address
	rank rank
	heat heat.Heat // if it is warm
	info segment.Info
}

func (b *Balancer) demoteIfShort(job *jobs.Job) error {
	if !b.FastRoom().below(lowShare) {
		return nil
	}
	return b.demote(job, forWriters)
}

// demote sends segments down, in the order of their ranks, until each rank's goal is met.
func (b *Balancer) demote(job *jobs.Job, goal goals) error {
	b.demoting.Lock()
	defer b.demoting.Unlock()
	waits := b.env.Log.SlowWaits()
	victims, err := b.victims(job)
	start := b.FastRoom()
	job.Expect(max(0, start.bytes(ampleShare)-start.Free))
	for err == nil && len(victims) > 0 && !b.logTakesSlowDevices(waits) {
		r, first := b.FastRoom(), victims[0].rank
		if goal[first] == 0 || !r.below(goal[first]) {
			break
		}
		batch := b.nextBatch(victims, r)
		if first != dead {
			if fits, err := b.makeSlowRoom(job, len(batch)); !fits {
				return err
			}
		}
		var taken int
		taken, err = b.move(job, batch, shift{urgent: r.below(urgentShare), tier: func(from allocator.Tier, pin catalog.Pin) allocator.Tier {
			if pin == catalog.PinnedFast && first != pinned {
				return from
			}
			return allocator.SlowTier
		}})
		if victims = victims[taken:]; taken == 0 {
			break
		}
	}
	return err
}

// victims lists the segments that hold more of the fast devices than they must: by rank, and then
// the coolest and the oldest first.
func (b *Balancer) victims(job *jobs.Job) (victims []victim, err error) {
	if err := b.env.Core.CatchUp(); err != nil {
		return nil, err
	}
	for _, at := range b.fastSegments() {
		v := victim{at: at, rank: cold, info: b.env.Segments.Get(at)}
		if v.info.Flags&segment.Stale != 0 && v.info.DroppedBytes >= v.info.LiveBytes {
			if v.info, err = b.env.Surveyor.Count(job, at); err != nil { // its blocks may have other owners
				return nil, err
			}
		}
		if h := b.env.Heat.Of(at); v.info.LiveBytes == 0 {
			v.rank = dead
		} else if h >= heat.Warm {
			v.rank, v.heat = warm, h
		}
		victims = append(victims, v)
	}
	err = b.surveyPins(job, func(at allocator.Address, held pinnedBytes) {
		i, found := slices.BinarySearchFunc(victims, at, func(v victim, at allocator.Address) int { return cmp.Compare(v.at, at) })
		if found && held.fast >= b.env.Segments.SegmentBytes()*3/4 {
			victims[i].rank, victims[i].heat = pinned, 0
		}
	})
	slices.SortStableFunc(victims, func(x, y victim) int {
		return cmp.Or(cmp.Compare(x.rank, y.rank), cmp.Compare(x.heat, y.heat), cmp.Compare(x.info.Born, y.info.Born))
	})
	return victims, err
}

// fastSegments lists in order the segments that could go down.
func (b *Balancer) fastSegments() []allocator.Address {
	classes, fences := b.classes(), b.env.Space.Fences()
	return b.env.Segments.Where(func(at allocator.Address, info segment.Info) bool {
		return classes.TierOf(info.Strength(at, classes.IsFast), info.Strength(at, nil)) != allocator.SlowTier && b.movable(at, info, fences)
	})
}

// nextBatch returns the first few victims of one rank. Of the longer batches that a move can
// take, it chooses the one whose last survivor should be fullest.
func (b *Balancer) nextBatch(victims []victim, r Room) (batch []allocator.Address) {
	size, limit := b.env.Segments.SegmentBytes(), b.batchSegments(r)
	var blocks, bytes int64
	best, leastWaste := 0, size
	for _, v := range victims[:min(len(victims), limit)] {
		if v.rank != victims[0].rank || blocks >= mover.MaxBlocks {
			break
		}
		live := int64(v.info.LiveBytes - min(v.info.DroppedBytes, v.info.LiveBytes))
		batch, bytes = append(batch, v.at), bytes+live
		blocks += int64(v.info.LiveBlocks) * live / max(1, int64(v.info.LiveBytes))
		waste := (size - segment.Footprint(blocks, bytes)%size) % size
		if long := 2*len(batch) > limit || 2*blocks > mover.MaxBlocks; !long {
			best = len(batch)
		} else if waste <= leastWaste+size/16 {
			best, leastWaste = len(batch), min(waste, leastWaste)
		}
	}
	return batch[:best]
}

// makeSlowRoom cleans the slow devices until they can take so many segments and still leave what
// all moves here do, and reports whether they can. The cleaner would not begin by
// itself, since the free room of the fast devices makes the pool look far from full.
func (b *Balancer) makeSlowRoom(job *jobs.Job, segments int) (bool, error) {
	for b.slowFreeSegments() < segments+b.keep() {
		if gained, err := b.env.Cleaner.CleanOn(job, b.classes().IsSlow); !gained || err != nil {
			return false, err
		}
	}
	return true, nil
}
