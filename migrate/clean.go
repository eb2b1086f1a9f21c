package migrate

import (
	"cmp"
	"context"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/segment"
)

// MinWaste returns the least dead space, in bytes, for which a segment of the given
// size is ever cleaned.
func MinWaste(segmentBytes int64) int64 { return space.MinWaste(segmentBytes) }

// cleaning describes one pass of the cleaner.
type cleaning struct {
	placement
	// Survivors is the most segments to fill. With 0 only dead ones are freed.
	Survivors int
	// WasteBytes is the least dead space that makes a segment a candidate.
	WasteBytes int64
	// NotAfter leaves out younger segments, unless it is 0.
	NotAfter segment.Age
	// Leave lists ranges that are not to be cleaned, besides the fenced ones.
	Leave []allocator.Extent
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
	k.score = (1 - u) * float64(now-i.Born+1) / (1 + u + float64(i.Repeats*recordBytes)/float64(segmentBytes))
	if i.State != segment.Sealed || c.NotAfter != 0 && i.Born > c.NotAfter || c.fewOwnersOnly && bytes > 0 && i.Repeats > maxPortionRecords/2 {
		return k, false
	}
	return k, bytes == 0 || c.Survivors > 0 && i.Flags&segment.Unreadable == 0 &&
		segmentBytes-k.footprint >= max(c.WasteBytes, MinWaste(segmentBytes)) && (c.Devices == nil || i.Strength(at, c.Devices) > 0)
}

// better orders dead segments first, and the rest by descending score.
func better(a, b candidate) int {
	return cmp.Or(cmp.Compare(min(a.footprint, 1), min(b.footprint, 1)), cmp.Compare(b.score, a.score), cmp.Compare(a.at, b.at))
}

// choose returns the best candidates that fit the survivors. A stale segment is counted
// only when it reaches the front of the queue, and is then queued again by its true
// score.
func (m *Mover) choose(ctx context.Context, c *cleaning) (chosen []candidate, err error) {
	log := m.Log
	size, now, fences := log.Table.SegmentBytes(), log.Age(), log.Space.Fences()
	// A segment behind a fence is left to the drain, unless it is dead and has a copy
	// elsewhere, which holds space that clients could use.
	rate := func(at allocator.Address, info segment.Info) (candidate, bool) {
		k, ok := c.rate(at, info, size, now)
		return k, ok && !log.Table.Touches(at, info, c.Leave) && (!log.Table.Touches(at, info, fences) ||
			k.footprint == 0 && slices.ContainsFunc(log.Table.Extents(at, info), func(e allocator.Extent) bool { return !slices.ContainsFunc(fences, e.Overlaps) }))
	}
	var queue []candidate
	for at, info := range log.Table.All() {
		if k, ok := rate(at, info); ok {
			queue = append(queue, k)
		}
	}
	slices.SortFunc(queue, better)
	room := int64(min(c.Survivors, log.Space.Available()-c.keep())) * (size - 2*allocator.PageBytes)
	for len(queue) > 0 && len(chosen) < maxMoveSegments && ctx.Err() == nil {
		k := queue[0]
		if k.counted {
			// Enough dead segments make copying needless for now.
			if room -= k.footprint; k.footprint > 0 && (room < 0 || len(chosen) >= c.Survivors && chosen[len(chosen)-1].footprint == 0) {
				break
			}
			chosen, queue = append(chosen, k), queue[1:]
			continue
		}
		info, countErr := m.surveyor.Count(ctx, k.at)
		err = cmp.Or(err, countErr)
		k, ok := rate(k.at, info)
		if !ok {
			queue = queue[1:]
			continue
		}
		i, _ := slices.BinarySearchFunc(queue[1:], k, better)
		copy(queue, queue[1:i+1])
		queue[i] = k
	}
	if len(chosen) > 0 {
		err = nil
	}
	return chosen, cmp.Or(ctx.Err(), err)
}

// clean runs one pass and reports whether it gained anything. A pass never uses more
// segments than it frees. One that uses as many still gains: it gathers the dead space
// of several segments into one, which the next pass can free.
func (m *Mover) clean(job *jobs.Job, c cleaning) (bool, error) {
	// A writer may be waiting, so the moves that take several checkpoints come last.
	if err := job.BeginStep(); err != nil {
		return false, err
	}
	quick := c
	quick.fewOwnersOnly, quick.Leave = true, slices.Clone(c.Leave)
	for _, mv := range m.open {
		quick.Leave = append(quick.Leave, mv.segments()...)
	}
	gained, err := m.cleanStep(job, quick)
	leftSomeOut := len(m.open) > 0 || m.Segments.Usage(0).Repeats > maxPortionRecords/2
	if job.EndStep(); gained || err != nil || !leftSomeOut {
		return gained, err
	}
	if err := m.beginStep(job); err != nil {
		return false, unlessNoRoom(err)
	}
	defer job.EndStep()
	return m.cleanStep(job, c)
}

func (m *Mover) cleanStep(job *jobs.Job, c cleaning) (bool, error) {
	chosen, err := m.choose(job, &c)
	if err != nil || len(chosen) == 0 {
		return false, err
	}
	// Dead segments need no room, so they go first. Segments of one age stay together.
	slices.SortStableFunc(chosen, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(min(a.footprint, 1), min(b.footprint, 1)), cmp.Compare(a.born, b.born))
	})
	segments := make([]allocator.Address, len(chosen))
	for i, k := range chosen {
		segments[i] = k.at
	}
	size := m.Segments.SegmentBytes()
	done, err := m.relocate(job, segments, c.placement, func(mv *move, survivors int) bool {
		wasteful := 0
		for _, s := range mv.sources {
			var bytes int64
			for _, it := range s.items {
				bytes += int64(it.from.Length)
			}
			if size-segment.Footprint(int64(len(s.items)), bytes) >= MinWaste(size) {
				wasteful++
			}
		}
		return survivors < len(mv.sources) || survivors == len(mv.sources) && wasteful > 1
	})
	return done.sources > 0, unlessNoRoom(err)
}
