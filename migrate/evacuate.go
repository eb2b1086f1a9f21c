package migrate

import (
	"cmp"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/segment"
)

const (
	// maxBatchBytes is the most that moves between two checkpoints.
	maxBatchBytes = 64 << 20
	// batchTime is how long a batch should take, so that others get their turn.
	batchTime = time.Second / 2
	// stepBatches is how many batches a step has if no other job waits.
	stepBatches = 16
	// leastAmpleBytes is the least free space of a host that counts as ample.
	leastAmpleBytes = 8 << 30
)

// evacuation empties a list of segments, a batch at a time.
type evacuation struct {
	cleaner *Cleaner
	// wanted is asked again about each segment, which may have been freed meanwhile.
	wanted    func(allocator.Address, segment.Info) bool
	to        placement
	rateBytes int64
	// moved is told of each batch that has been committed.
	moved func(bytes int64)

	left       []allocator.Address
	batchBytes int64
	total      int64
}

// batch is a move on its way through an evacuation.
type batch struct {
	move  *move
	loads [][]*item
	bytes int64 // copied
}

// run gives every sealed segment that is wanted its turn. One with an unreadable
// block is then still there, holding only that. It fails with ENOSPC if not
// even one segment's blocks have room.
func (e *evacuation) run(job *jobs.Job) error {
	c := e.cleaner
	e.left, e.batchBytes = c.segmentsWhere(e.sealedAndWanted), maxBatchBytes/4
	for len(e.left) > 0 {
		if e.to.Serial, e.to.Pace = c.Jobs.Busy(), job.Pacer(); e.rateBytes > 0 {
			e.to.Pace = nil
		}
		if err := c.withRoom(job, e.to, func(to placement) error { return e.step(job, to) }); err != nil {
			return err
		}
		if e.shouldDiscard() {
			_ = c.discardFreed(job) // gc tries again
		}
		if err := job.Throttle(e.total, e.rateBytes); err != nil {
			return err
		}
	}
	return c.settle(job)
}

// shouldDiscard reports whether to give freed segments back now, so that the host needs
// no room for both the old and the new data. That takes a device's time, and stalls its
// reads. So a server leaves it for when it is idle, if clients are active or the host has ample room.
func (e *evacuation) shouldDiscard() bool {
	c := e.cleaner
	ample := 4 * int64(len(e.left)) * c.Segments.SegmentBytes() * int64(c.Members.Layout().Copies)
	free, allFiles := c.Media.HostFreeBytes()
	return len(e.left) > 0 && !c.Jobs.Busy() && (!c.upkeep.Started() || !allFiles || free < max(ample, leastAmpleBytes))
}

func (e *evacuation) sealedAndWanted(at allocator.Address, info segment.Info) bool {
	return info.State == segment.Sealed && e.wanted(at, info)
}

// nextSegments returns those of the next batch, without taking them off the list.
func (e *evacuation) nextSegments() []allocator.Address {
	bytes, n := e.batchBytes, 0
	if e.rateBytes > 0 {
		bytes = min(bytes, e.rateBytes/4+1)
	}
	for n < len(e.left) && bytes > 0 && n < maxMoveSegments {
		if info := e.cleaner.Segments.Get(e.left[n]); e.sealedAndWanted(e.left[n], info) {
			bytes, n = bytes-int64(info.LiveBytes), n+1
		} else {
			copy(e.left[1:], e.left[:n])
			e.left = e.left[1:]
		}
	}
	return e.left[:n]
}

// step moves some batches. Each is planned while the one before is synced, and
// copied while that is committed.
func (e *evacuation) step(job *jobs.Job, to placement) error {
	m := e.cleaner.Mover
	if err := m.beginStep(job); err != nil {
		return err
	}
	defer job.EndStep()
	var copied *batch
	for n := 0; ; n++ {
		began := m.Jobs.Now()
		overlap := n < stepBatches && e.rateBytes == 0 && !to.Serial && !job.Contended() && !m.hostIsShort(maxBatchBytes)
		synced, next, err := e.syncAndPlan(job, copied, to, n == 0 || overlap)
		if err = cmp.Or(err, e.commitAndCopy(job, synced, next, to)); err != nil || next == nil || len(m.open) > 0 {
			e.giveUp(next)
			return err
		}
		copied = next
		if e.batchBytes = min(2*e.batchBytes, maxBatchBytes); m.Jobs.Since(began) > batchTime {
			e.batchBytes = max(1, min(next.bytes/2, e.batchBytes))
		}
	}
}

// syncAndPlan syncs the batch that was copied last, if any, and plans another if more is set.
// Either result may be set even if it fails.
func (e *evacuation) syncAndPlan(job *jobs.Job, copied *batch, to placement, more bool) (synced, next *batch, err error) {
	err = e.cleaner.Jobs.Together(func() (err error) {
		if copied != nil {
			if err = copied.move.sync(); err == nil {
				synced = copied
			}
		}
		return err
	}, func() (err error) {
		if segments := e.nextSegments(); len(segments) > 0 && more {
			next, err = e.plan(job, segments, to)
		}
		if copied != nil {
			return unlessNoRoom(err) // its commit frees some
		}
		return err
	})
	if synced == nil {
		e.giveUp(copied)
	}
	return synced, next, err
}

// plan makes a batch of as many segments as there is room for, and takes them off the list.
func (e *evacuation) plan(job *jobs.Job, segments []allocator.Address, to placement) (*batch, error) {
	mv, loads, err := e.cleaner.prepare(job, segments, to)
	if err != nil {
		return nil, err
	}
	e.left = e.left[len(mv.sources):]
	return &batch{move: mv, loads: loads}, nil
}

// commitAndCopy commits one batch and copies the next. Either may be nil.
func (e *evacuation) commitAndCopy(job *jobs.Job, synced, next *batch, to placement) error {
	return e.cleaner.Jobs.Together(func() error {
		err := e.commit(job, synced)
		if err == nil && next != nil && e.shouldDiscard() {
			_ = e.cleaner.discardFreedInStep(job) // gc tries again
		}
		return err
	}, func() (err error) {
		if next != nil {
			next.bytes, err = next.move.fillAll(job, next.loads, to)
		}
		return err
	})
}

func (e *evacuation) commit(job *jobs.Job, b *batch) error {
	if b == nil {
		return nil
	}
	if err := e.cleaner.commit(job, b.move); err != nil {
		e.requeue(b)
		return err
	}
	e.total += b.bytes
	e.moved(b.bytes)
	return nil
}

// giveUp ends a batch that will not be committed.
func (e *evacuation) giveUp(b *batch) {
	if b != nil {
		b.move.end()
		e.requeue(b)
	}
}

func (e *evacuation) requeue(b *batch) {
	for _, s := range b.move.sources {
		e.left = append(e.left, s.extent.Start)
	}
}
