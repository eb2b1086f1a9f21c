package migrate

import (
	"cmp"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/space"
)

// One step gives back maxDiscardBytes, or busyDiscardBytes while clients are
// active: their reads of a file wait until the hole is punched.
const maxDiscardBytes, busyDiscardBytes = 256 << 20, 4 << 20

// discard gives free segments back to the host. Those that have been taken
// again are skipped.
func (c *Cleaner) discard(job *jobs.Job, extents []allocator.Extent) error {
	return c.discardEach(job, extents, func(piece allocator.Extent) error {
		return job.Step(func() error { return c.discardPiece(piece) })
	})
}

// discardEach cuts extents into pieces for discard.
func (c *Cleaner) discardEach(job *jobs.Job, extents []allocator.Extent, discard func(allocator.Extent) error) error {
	size, pace := c.Segments.SegmentBytes(), job.Pacer()
	for _, e := range extents {
		for e.Start < e.End && job.Err() == nil {
			// A piece is taken from the allocator while it is discarded. It is kept
			// small enough that writers do not find the pool full meanwhile.
			borrow := int64(max(1, (c.Space.Available()-c.Accounts.Reserves().Floor(space.Writing))/2)) * size
			piece := allocator.Span(e.Start, min(e.Bytes(), borrow, maxDiscardBytes))
			if c.Jobs.Busy() {
				piece = allocator.Span(e.Start, min(piece.Bytes(), busyDiscardBytes))
			}
			if err := discard(piece); err != nil {
				return err
			}
			pace()
			e.Start = piece.End
		}
	}
	return job.Err()
}

func (c *Cleaner) discardPiece(e allocator.Extent) error {
	if err := c.core.Writable(); err != nil {
		return err
	}
	if c.Space.Available() <= 0 || c.Space.ClaimSegments(e) != nil {
		return nil //nolint:nilerr // it is in use again
	}
	defer c.Space.Free(e)
	return c.Media.Discard(e)
}

// discardFreed discards the segments that moves have freed since the last call.
func (c *Cleaner) discardFreed(job *jobs.Job) error { return c.discard(job, c.takeFreed()) }

// discardFreedInStep is discardFreed for a job that is in a step.
func (c *Cleaner) discardFreedInStep(job *jobs.Job) error {
	return c.discardEach(job, c.takeFreed(), c.discardPiece)
}

func (c *Cleaner) takeFreed() []allocator.Extent {
	freed := c.Accounts.TakeUndiscarded()
	// They are free only once the checkpoint that dropped them is durable. Taking a
	// view waits for any checkpoint that is under way.
	c.core.View().Close()
	// Each discard costs a call to the device, so neighbours go together.
	slices.SortFunc(freed, func(a, b allocator.Extent) int { return cmp.Compare(a.Start, b.Start) })
	var joined []allocator.Extent
	for _, e := range freed {
		if n := len(joined); n > 0 && joined[n-1].End == e.Start && c.Space.IsFree(allocator.Extent{Start: joined[n-1].Start, End: e.End}) {
			joined[n-1].End = e.End
		} else {
			joined = append(joined, e)
		}
	}
	return joined
}
