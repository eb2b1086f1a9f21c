package cleaner

import (
	"cmp"
	"context"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/mover"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/segment"
)

// cleaning describes one pass of the cleaner.
type cleaning struct {
	to mover.Destination
	// survivors is the most segments to fill. With 0 only dead ones are freed.
	survivors int
	// wasteBytes is the least dead space that makes a segment a candidate.
	wasteBytes int64
	// notAfter leaves out younger segments, unless it is 0.
	notAfter segment.Age
	// leave lists ranges that are not to be cleaned, besides the fenced ones.
	leave []allocator.Extent
	// fewOwnersOnly leaves out the segments whose blocks have so many owners that moving them
	// could take several checkpoints.
	fewOwnersOnly bool
}

// candidate is a segment that is worth cleaning.
type candidate struct {
	at        allocator.Address
	born      segment.Age
	footprint int64 // what its live blocks would fill of a survivor
	score     float64
	counted   bool // its figures are exact, and not an estimate
}

// rate scores a segment, and reports whether the pass may clean it. For a stale segment
// it assumes that every block that lost a reference is dead.
func (c *cleaning) rate(at allocator.Address, i segment.Info, segmentBytes int64, now segment.Age) (candidate, bool) {
	bytes := int64(i.LiveBytes - min(i.DroppedBytes, i.LiveBytes))
	k := candidate{at: at, born: i.Born, counted: i.Flags&segment.Stale == 0}
	if bytes > 0 {
		k.footprint = segment.Footprint(int64(i.LiveBlocks)*bytes/int64(i.LiveBytes), bytes)
	}
	u := float64(k.footprint) / float64(segmentBytes)
	k.score = (1 - u) * float64(now-i.Born+1) / (1 + u + float64(i.Repeats*mover.RecordBytes)/float64(segmentBytes))
	if i.State != segment.Sealed || c.notAfter != 0 && i.Born > c.notAfter || c.fewOwnersOnly && bytes > 0 && i.Repeats > mover.MaxPortionRecords/2 {
		return k, false
	}
	return k, bytes == 0 || c.survivors > 0 && i.Flags&segment.Unreadable == 0 &&
		segmentBytes-k.footprint >= max(c.wasteBytes, space.MinWaste(segmentBytes)) && (c.to.Devices == nil || i.Strength(at, c.to.Devices) > 0)
}

// better orders dead segments first, and the rest by descending score.
func better(a, b candidate) int {
	return cmp.Or(cmp.Compare(min(a.footprint, 1), min(b.footprint, 1)), cmp.Compare(b.score, a.score), cmp.Compare(a.at, b.at))
}

// choose returns the best candidates that fit the survivors. A stale segment is counted
// only when it reaches the front of the queue, and is then queued again by its true
// score.
func (c *Cleaner) choose(ctx context.Context, pass *cleaning, now segment.Age) (chosen []candidate, err error) {
	size, fences := c.env.Segments.SegmentBytes(), c.env.Space.Fences()
	// A segment behind a fence is left to the drain, unless it is dead and has a copy
	// elsewhere, which holds space that clients could use.
	rate := func(at allocator.Address, info segment.Info) (candidate, bool) {
		k, ok := pass.rate(at, info, size, now)
		return k, ok && !c.env.Segments.Touches(at, info, pass.leave) && (!c.env.Segments.Touches(at, info, fences) ||
			k.footprint == 0 && slices.ContainsFunc(c.env.Segments.Extents(at, info), func(e allocator.Extent) bool { return !slices.ContainsFunc(fences, e.Overlaps) }))
	}
	table, l := c.env.Segments, c.shortlists.take(pass)
	if l != nil && l.isCurrent(table, now) {
		last := l.queue
		l.queue, l.reused = nil, true
		l.requeue(table, rate, last)
	} else {
		l = scanTable(table, now, rate)
	}
	// One segment is always left for the journal.
	room := int64(min(pass.survivors, c.env.Space.Available()-1)) * (size - 2*allocator.PageBytes)
	for len(chosen) < mover.MaxSegments && ctx.Err() == nil && l.advance(table, rate) {
		k := l.queue[0]
		if k.counted {
			// Enough dead segments make copying needless for now.
			if room -= k.footprint; k.footprint > 0 && (room < 0 || len(chosen) >= pass.survivors && chosen[len(chosen)-1].footprint == 0) {
				break
			}
			chosen, l.queue = append(chosen, k), l.queue[1:]
			continue
		}
		info, countErr := c.env.Surveyor.Count(ctx, k.at)
		err = cmp.Or(err, countErr)
		k, ok := rate(k.at, info)
		if !ok {
			l.queue = l.queue[1:]
			continue
		}
		i, _ := slices.BinarySearchFunc(l.queue[1:], k, better)
		copy(l.queue, l.queue[1:i+1])
		l.queue[i] = k
	}
	// The move may have no room for all that are chosen.
	l.queue = slices.Concat(chosen, l.queue)
	l.empty = len(l.queue) == 0
	c.shortlists.keep(pass, l)
	if len(chosen) > 0 {
		err = nil
	}
	return chosen, cmp.Or(ctx.Err(), err)
}

// cleaning returns the usual pass. If devices is set, it cleans only segments on those.
func (c *Cleaner) cleaning(devices func(allocator.DeviceID) bool) cleaning {
	return cleaning{to: mover.Destination{Devices: devices}, survivors: c.env.Accounts.Reserves().CleanerSegments}
}

// CleanOnce runs one pass that leaves some ranges alone, and reports whether it gained anything.
func (c *Cleaner) CleanOnce(job *jobs.Job, leave []allocator.Extent) (bool, error) {
	pass := c.cleaning(nil)
	pass.leave = leave
	return c.clean(job, pass)
}

// FreeDead frees the segments in which nothing lives.
func (c *Cleaner) FreeDead(job *jobs.Job) error {
	for {
		if gained, err := c.clean(job, cleaning{}); !gained || err != nil {
			return err
		}
	}
}

// clean runs one pass and reports whether it gained anything. A pass never uses more
// segments than it frees. One that uses as many still gains: it gathers the dead space
// of several segments into one, which the next pass can free.
func (c *Cleaner) clean(job *jobs.Job, pass cleaning) (bool, error) {
	// A writer may be waiting, so the moves that take several checkpoints come last.
	quick, leftSomeOut := pass, false
	quick.fewOwnersOnly = true
	gained, err := c.runPass(job, &quick, mover.Order{SkipOpen: true, Choose: func(p mover.Plan) error {
		reserved := p.Reserved()
		quick.leave = slices.Concat(pass.leave, reserved)
		err := c.plan(job, p, quick)
		leftSomeOut = len(reserved) > 0 || c.env.Segments.Usage(0).Repeats > mover.MaxPortionRecords/2
		return err
	}})
	if !gained && err == nil && leftSomeOut {
		return c.runPass(job, &pass, mover.Order{Choose: func(p mover.Plan) error { return c.plan(job, p, pass) }})
	}
	return gained, err
}

// runPass carries out a pass's order. It gives up only after a new scan of the segment table.
func (c *Cleaner) runPass(job *jobs.Job, pass *cleaning, order mover.Order) (gained bool, err error) {
	order.To, order.IfRoom = pass.to, true
	for {
		done, err := c.env.Mover.Run(job, order)
		if done.Taken > 0 || !c.shortlists.take(pass).mayHaveMissed() || err != nil {
			return done.Taken > 0, err
		}
	}
}

// plan gives a move the best segments, and declines it if it would gain nothing.
func (c *Cleaner) plan(ctx context.Context, p mover.Plan, pass cleaning) error {
	chosen, err := c.choose(ctx, &pass, c.env.Log.Age())
	if err != nil {
		return err
	}
	// Dead segments need no room, so they go first. Segments of one age stay together.
	slices.SortStableFunc(chosen, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(min(a.footprint, 1), min(b.footprint, 1)), cmp.Compare(a.born, b.born))
	})
	segments := make([]allocator.Address, len(chosen))
	for i, k := range chosen {
		segments[i] = k.at
	}
	if err := p.TakeSegments(segments); err != nil {
		return err
	}
	size, wasteful := c.env.Segments.SegmentBytes(), 0
	survivors, footprints := p.Cost()
	for _, footprint := range footprints {
		if size-footprint >= space.MinWaste(size) {
			wasteful++
		}
	}
	if survivors > len(footprints) || survivors == len(footprints) && wasteful < 2 {
		p.Decline()
	}
	return nil
}
