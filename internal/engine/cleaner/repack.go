package cleaner

import (
	"cmp"
	"context"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/mover"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/segment"
)

const (
	// ColdAfter is how long a segment must have been sealed before it is packed unasked, so
	// that data which is soon overwritten is not written twice.
	ColdAfter = time.Minute
	// A segment is hot while its heat is hotReads times its blocks. One pass of a backup does
	// not make it so. Packing it would slow its reads, since zstd takes longer to decode.
	hotReads = 2
	// heatHalfLife is how often the heat is halved.
	heatHalfLife = time.Hour
	// A segment is packed unasked only if that saves one byte in worthwhileShare.
	worthwhileShare = 32
	// maxListed bounds the memory of one round. The next round takes the segments after those.
	maxListed = 16 << 10
	// repackBlocks ends a step's batch, so that a step takes about a second.
	repackBlocks = 16 << 10
)

// use is one use of a segment.
type use struct {
	at   allocator.Address
	salt segment.Salt
}

// Repacking returns work to repeat, which packs cold segments with zstd while the pool is idle.
// The segment table records which are done, so each has its turn once.
//
// It works in rounds. A round lists the segments that are due, waits for ColdAfter, and then
// packs those that still are.
func (c *Cleaner) Repacking() jobs.Work {
	var (
		listed []use
		ripe   time.Time
	)
	cooled := c.env.Jobs.Now()
	return func(ctx context.Context, _ bool) (err error) {
		now := c.env.Jobs.Now()
		if now.Sub(cooled) >= heatHalfLife {
			c.env.Segments.Heat.Cool()
			cooled = now
		}
		if now.Before(ripe) || !c.env.AutoRecompress() {
			return nil
		}
		if len(listed) > 0 && c.mayRepack() {
			job := c.env.Jobs.Begin(ctx, "recompress", jobs.Idle, nil)
			defer job.End()
			listed, err = c.repack(job, listed)
		}
		if len(listed) == 0 {
			listed, ripe = c.listCold(), c.env.Jobs.Now().Add(ColdAfter)
		}
		return err
	}
}

// mayRepack reports whether the devices have nothing better to do, and room to spare.
func (c *Cleaner) mayRepack() bool {
	return c.env.AutoRecompress() && !c.env.Jobs.Busy() && !c.env.Accounts.Low() &&
		c.env.Members.Layout().Migration == nil && !c.env.Members.HasAbsences()
}

func (c *Cleaner) isCold(at allocator.Address, i segment.Info) bool {
	return i.State == segment.Sealed && i.Flags&(segment.Recompressed|segment.Unreadable) == 0 && c.env.Segments.Heat.Of(at) < hotReads*i.LiveBlocks
}

func (c *Cleaner) isStillCold(u use) bool {
	info := c.env.Segments.Get(u.at)
	return info.Salt == u.salt && c.isCold(u.at, info)
}

func (c *Cleaner) listCold() (listed []use) {
	for at, info := range c.env.Segments.All() {
		if !c.isCold(at, info) {
			continue
		}
		if listed = append(listed, use{at, info.Salt}); len(listed) == maxListed {
			break
		}
	}
	return listed
}

// repack goes through some segments until it has to give way, and returns those that are left.
// One that fails is left for the next round, and holds no other up.
func (c *Cleaner) repack(job *jobs.Job, listed []use) (left []use, err error) {
	for _, u := range listed {
		if c.isStillCold(u) {
			job.Expect(int64(c.env.Segments.Get(u.at).LiveBytes))
		}
	}
	for len(listed) > 0 && c.mayRepack() {
		var batch []use
		n := 0
		for blocks := uint32(0); n < len(listed) && blocks < repackBlocks; n++ {
			if !c.mayRepack() {
				return listed, err
			}
			judgeErr := job.Step(func() error { return c.judge(job, listed[n]) })
			if err = cmp.Or(err, judgeErr); job.Err() != nil || c.env.Writable() != nil {
				return nil, err
			}
			if judgeErr == nil && c.isStillCold(listed[n]) {
				batch, blocks = append(batch, listed[n]), blocks+c.env.Segments.Get(listed[n].at).LiveBlocks
			}
		}
		if moved, moveErr := c.repackBatch(job, batch); !moved || moveErr != nil {
			return nil, cmp.Or(err, moveErr)
		}
		listed = listed[n:]
	}
	return listed, err
}

// judge takes a segment off the list for good if it would hardly shrink.
func (c *Cleaner) judge(job *jobs.Job, u use) error {
	if !c.isStillCold(u) {
		return nil
	}
	bytes := int64(c.env.Segments.Get(u.at).LiveBytes)
	err := c.env.Mover.MarkUnlessShrinks(job, u.at, max(1, bytes/worthwhileShare))
	if job.Advance(bytes); !c.isStillCold(u) {
		c.env.Accounts.AddPending(1) // so that the mark is stored
	}
	return err
}

// repackBatch moves some segments, and reports false if it has found no room. What a move has
// no room for waits for the next round.
func (c *Cleaner) repackBatch(job *jobs.Job, batch []use) (moved bool, err error) {
	var segments []allocator.Address
	to := mover.Destination{Mark: segment.Recompressed, Serial: true, Pace: job.Pacer(), Keep: c.env.Accounts.Reserves().Floor(space.Writing) + 1}
	done, err := c.env.Mover.Run(job, mover.Order{To: to, IfRoom: true, Choose: func(p mover.Plan) error {
		for _, u := range batch {
			if c.isStillCold(u) {
				segments = append(segments, u.at)
			}
		}
		return p.TakeSegments(segments)
	}})
	if done.Taken == 0 || err != nil {
		return len(segments) == 0, err
	}
	c.env.Accounts.Changed(1)
	c.env.Tables.OfferMerges()
	return true, cmp.Or(c.env.Mover.Settle(job), c.env.Mover.DiscardFreed(job))
}
