package migrate

import (
	"cmp"
	"context"
	"errors"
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
	return len(e.left) > 0 && !c.Jobs.Busy() && (!c.Jobs.Background() || !allFiles || free < max(ample, leastAmpleBytes))
}

func (e *evacuation) sealedAndWanted(at allocator.Address, info segment.Info) bool {
	return info.State == segment.Sealed && e.wanted(at, info)
}

// batch returns the next segments, without taking them off the list.
func (e *evacuation) batch() []allocator.Address {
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

// step moves some batches. Each is copied while the one before is committed.
func (e *evacuation) step(job *jobs.Job, to placement) (err error) {
	m := e.cleaner.Mover
	if err := m.beginStep(job); err != nil {
		return err
	}
	defer job.EndStep()
	var copied *move
	var copiedBytes int64
	for n := 0; ; n++ {
		began := time.Now()
		var next, unsynced *move
		var loads [][]*item
		var bytes int64
		alone := e.rateBytes == 0 && !to.Serial && !job.Contended()
		sync := func() error {
			if copied == nil {
				return nil
			}
			err := copied.sync()
			if err != nil {
				unsynced, copied = copied, nil
			}
			return err
		}
		planNext := func() (err error) {
			if batch := e.batch(); len(batch) > 0 && (n == 0 || n < stepBatches && alone) {
				if next, loads, err = m.prepare(job, batch, to); err == nil {
					e.left = e.left[len(next.sources):]
				} else if n > 0 && errors.Is(err, errNoRoom) {
					return nil // the commit frees some
				}
			}
			return err
		}
		commit := func() error {
			err := e.commit(job, copied, copiedBytes)
			if err == nil && next != nil && e.shouldDiscard() {
				_ = e.cleaner.discardFreedInStep(job) // gc tries again
			}
			return err
		}
		copyNext := func() (err error) {
			if next != nil {
				bytes, err = next.fillAll(job, loads, to)
			}
			return err
		}
		err = m.Jobs.Together(sync, planNext)
		e.giveUp(unsynced)
		if err = cmp.Or(err, m.Jobs.Together(commit, copyNext)); err != nil || next == nil || len(m.open) > 0 {
			e.giveUp(next)
			return err
		}
		copied, copiedBytes = next, bytes
		if e.batchBytes = min(2*e.batchBytes, maxBatchBytes); !m.Jobs.Sequential() && time.Since(began) > batchTime {
			e.batchBytes = max(1, min(bytes/2, e.batchBytes))
		}
	}
}

func (e *evacuation) commit(ctx context.Context, mv *move, bytes int64) error {
	if mv == nil {
		return nil
	}
	if err := e.cleaner.commit(ctx, mv); err != nil {
		e.requeue(mv)
		return err
	}
	e.total += bytes
	e.moved(bytes)
	return nil
}

// giveUp ends a move that will not be committed.
func (e *evacuation) giveUp(mv *move) {
	if mv != nil {
		mv.end()
		e.requeue(mv)
	}
}

func (e *evacuation) requeue(mv *move) {
	for _, s := range mv.sources {
		e.left = append(e.left, s.extent.Start)
	}
}
