package mover

import (
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/segment"
)

const (
	// MaxBatchBytes is the most that moves between two checkpoints.
	MaxBatchBytes = 64 << 20
	// batchTime is how long a batch should take, so that others get their turn.
	batchTime = time.Second / 2
	// stepBatches is how many batches a step has if no other job waits.
	stepBatches = 16
	// leastAmpleBytes is the least free space of a host that counts as ample.
	leastAmpleBytes = 8 << 30
)

// Cleaner is what an evacuation needs of the cleaner, which itself builds on the mover.
type Cleaner interface {
	// WithRoom calls step, and again after making room if it finds none.
	WithRoom(job *jobs.Job, to Destination, step func(Destination) error) error
	// DiscardsWhenIdle reports whether freed segments go back to the host in the background.
	DiscardsWhenIdle() bool
}

// Evacuation asks for all the sealed segments of some kind to be emptied. Each of its moves is a batch.
type Evacuation struct {
	// Wanted is asked again just before a segment moves, since it may have been freed meanwhile.
	Wanted    func(allocator.Address, segment.Info) bool
	To        Destination
	RateBytes int64 // per second, or 0
	// Moved is told of each batch that has been committed.
	Moved func(bytes int64)

	mover                  *Mover
	cleaner                Cleaner
	left                   []allocator.Address
	planned                int // how many of left are in batches that are not yet committed
	batches                int // in this step
	batchBytes, totalBytes int64
}

// Evacuate gives every segment that is wanted its turn, and returns how many bytes it copied.
// A segment with an unreadable block is then still there, holding only that. It fails with
// ENOSPC if not even one segment's blocks have room.
func (m *Mover) Evacuate(job *jobs.Job, cleaner Cleaner, e Evacuation) (int64, error) {
	e.mover, e.cleaner, e.batchBytes = m, cleaner, MaxBatchBytes/4
	for e.left = m.env.Segments.Where(e.sealedAndWanted); len(e.left) > 0; {
		to := e.To
		if to.Serial = m.env.Jobs.Busy(); e.RateBytes == 0 {
			to.Pace = job.Pacer()
		}
		if err := cleaner.WithRoom(job, to, func(to Destination) error { return e.step(job, to) }); err != nil {
			return e.totalBytes, err
		}
		if e.shouldDiscard() {
			_ = m.DiscardFreed(job) // gc tries again
		}
		if err := job.Throttle(e.totalBytes, e.RateBytes); err != nil {
			return e.totalBytes, err
		}
	}
	return e.totalBytes, m.Settle(job)
}

// step moves one batch, and further ones for as long as nothing else needs the devices.
func (e *Evacuation) step(job *jobs.Job, to Destination) error {
	e.batches = 0
	_, err := e.mover.Run(job, Order{To: to, batches: e, Choose: func(p Plan) error {
		err := p.TakeSegments(e.nextSegments())
		e.planned += p.mv.taken
		return err
	}})
	e.planned = 0 // a batch that was given up is still on the list
	return err
}

// another sizes the next batch by how long the last took, and reports whether this step has one.
func (e *Evacuation) another(last *move, took time.Duration) bool {
	if e.batchBytes = min(2*e.batchBytes, MaxBatchBytes); took > batchTime {
		e.batchBytes = max(1, min(last.copiedBytes/2, e.batchBytes))
	}
	e.batches++
	return e.batches < stepBatches && e.RateBytes == 0 && !last.to.Serial && !last.job.Contended() && !e.mover.hostIsShort(MaxBatchBytes)
}

// committed takes a batch off the list.
func (e *Evacuation) committed(mv *move) {
	e.left, e.planned, e.totalBytes = e.left[mv.taken:], e.planned-mv.taken, e.totalBytes+mv.copiedBytes
	if e.Moved(mv.copiedBytes); e.planned > 0 && e.shouldDiscard() {
		_ = e.mover.discard(mv.job, e.mover.takeFreed(), inStep) // gc tries again
	}
}

// shouldDiscard reports whether to give freed segments back now, so that the host needs
// no room for both the old and the new data. That takes a device's time, and stalls its
// reads. So a server leaves it for when it is idle, if clients are active or the host has ample room.
func (e *Evacuation) shouldDiscard() bool {
	m, waiting := e.mover, int64(len(e.left)-e.planned)
	ample := 4 * waiting * m.env.Segments.SegmentBytes() * int64(m.env.Members.Layout().Copies)
	free, allFiles := m.env.Media.HostFreeBytes()
	return waiting > 0 && !m.env.Jobs.Busy() && (!e.cleaner.DiscardsWhenIdle() || !allFiles || free < max(ample, leastAmpleBytes))
}

func (e *Evacuation) sealedAndWanted(at allocator.Address, info segment.Info) bool {
	return info.State == segment.Sealed && e.Wanted(at, info)
}

// nextSegments returns those of the next batch, and drops any that are no longer wanted.
func (e *Evacuation) nextSegments() []allocator.Address {
	bytes, n := e.batchBytes, e.planned
	if e.RateBytes > 0 {
		bytes = min(bytes, e.RateBytes/4+1)
	}
	for n < len(e.left) && bytes > 0 && n-e.planned < MaxSegments {
		if info := e.mover.env.Segments.Get(e.left[n]); e.sealedAndWanted(e.left[n], info) {
			bytes, n = bytes-int64(info.LiveBytes), n+1
		} else {
			copy(e.left[1:], e.left[:n])
			e.left = e.left[1:]
		}
	}
	return e.left[e.planned:n]
}
