package tiers

import (
	"time"

	"golang.org/x/time/rate"

	"dedupvol/allocator"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/heat"
	"dedupvol/internal/engine/jobs"
)

// turnoverTime bounds the wear that promotion by heat causes: it may move as much as the fast
// devices have room for at once, and as much again in each such time.
const turnoverTime = 6 * time.Hour

// measureHeat fits the heat map and the budget to the devices.
func (b *Balancer) measureHeat() {
	sizes := map[allocator.DeviceID]int64{}
	if b.classes().Mixed() {
		for _, m := range b.env.Members.Layout().Members {
			sizes[m.ID] = m.SizeBytes
		}
	}
	size := b.env.Segments.SegmentBytes()
	segments := b.FastRoom().Capacity / size
	b.env.Heat.Cover(sizes, size, segments)
	limit, budget := rate.Limit(float64(segments)/turnoverTime.Seconds()), b.budget.Load()
	if int(segments) > 2*budget.Burst() { // there are new fast devices, which may be filled at once
		b.budget.Store(rate.NewLimiter(limit, int(segments)))
	} else if segments > 0 {
		budget.SetLimitAt(b.env.Jobs.Now(), limit)
		budget.SetBurstAt(b.env.Jobs.Now(), int(segments))
	}
}

// hotAndSlow lists the hot segments that have no copy on a fast device, as far as the budget
// allows for them, the hottest first.
func (b *Balancer) hotAndSlow() []allocator.Address {
	classes, fences := b.classes(), b.env.Space.Fences()
	hot := b.env.Heat.Hottest(func(at allocator.Address) bool {
		info := b.env.Segments.Get(at)
		return b.movable(at, info, fences) && info.Strength(at, classes.IsFast) == 0
	})
	return hot[:min(len(hot), max(0, int(b.budget.Load().TokensAt(b.env.Jobs.Now()))))]
}

// promote brings hot segments up. They keep their other copies on slow devices, so that they
// take less fast room, and outlive the fast devices.
func (b *Balancer) promote(job *jobs.Job) error {
	hot := b.hotAndSlow()
	taken, err := b.raise(job, hot, forHotData, shift{heat: heat.Hot, tier: func(from allocator.Tier, pin catalog.Pin) allocator.Tier {
		if pin == catalog.PinnedSlow {
			return from
		}
		return allocator.SplitTier
	}})
	moved := 0
	for i, at := range hot {
		if i < taken && b.env.Heat.Of(at) < heat.Hot {
			moved++
		} else {
			// It is pinned to slow devices, or found no room. It must earn its next turn.
			b.env.Heat.Set(at, heat.Hot/2)
		}
	}
	budget := b.budget.Load()
	budget.ReserveN(b.env.Jobs.Now(), min(moved, budget.Burst()))
	return err
}

// raise takes segments through a shift that needs fast room, and makes that room at the expense of
// what goal allows. It returns how many of them it has dealt with before the room ran out.
func (b *Balancer) raise(job *jobs.Job, segments []allocator.Address, goal goals, s shift) (done int, err error) {
	size := b.env.Segments.SegmentBytes()
	job.Expect(int64(len(segments)) * size)
	spare := func() int {
		r := b.FastRoom()
		return min(int((r.Free-r.bytes(lowShare)-1)/size), b.batchSegments(r), len(segments)-done)
	}
	for taken := 1; done < len(segments) && taken > 0 && err == nil; done += taken {
		if spare() <= 0 {
			if err := b.demote(job, goal); err != nil || spare() <= 0 {
				return done, err
			}
		}
		taken, err = b.move(job, segments[done:][:max(1, spare())], s)
	}
	return done, err
}
