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
func (m *Mover) discard(job *jobs.Job, extents []allocator.Extent) error {
	return m.discardEach(job, extents, func(piece allocator.Extent) error {
		return job.Step(func() error { return m.discardPiece(piece) })
	})
}

// discardEach cuts extents into pieces for discard.
func (m *Mover) discardEach(job *jobs.Job, extents []allocator.Extent, discard func(allocator.Extent) error) error {
	size, pace := m.Segments.SegmentBytes(), job.Pacer()
	for _, e := range extents {
		for e.Start < e.End && job.Err() == nil {
			// A piece is taken from the allocator while it is discarded. It is kept
			// small enough that writers do not find the pool full meanwhile.
			borrow := int64(max(1, (m.Space.Available()-m.Accounts.Reserves().Floor(space.Writing))/2)) * size
			piece := allocator.Span(e.Start, min(e.Bytes(), borrow, maxDiscardBytes))
			if m.Jobs.Busy() {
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

func (m *Mover) discardPiece(e allocator.Extent) error {
	if err := m.core.Writable(); err != nil {
		return err
	}
	if m.Space.Available() <= 0 || m.Space.ClaimSegments(e) != nil {
		return nil //nolint:nilerr // it is in use again
	}
	defer m.Space.Free(e)
	return m.Media.Discard(e)
}

// discardFreed discards the segments that moves have freed since the last call.
func (m *Mover) discardFreed(job *jobs.Job) error { return m.discard(job, m.takeFreed()) }

// discardFreedInStep is discardFreed for a job that is in a step.
func (m *Mover) discardFreedInStep(job *jobs.Job) error {
	return m.discardEach(job, m.takeFreed(), m.discardPiece)
}

func (m *Mover) takeFreed() []allocator.Extent {
	freed := m.Accounts.TakeUndiscarded()
	// They are free only once the checkpoint that dropped them is durable. Taking a
	// view waits for any checkpoint that is under way.
	m.core.View().Close()
	// Each discard costs a call to the device, so neighbours go together.
	slices.SortFunc(freed, func(a, b allocator.Extent) int { return cmp.Compare(a.Start, b.Start) })
	var joined []allocator.Extent
	for _, e := range freed {
		if n := len(joined); n > 0 && joined[n-1].End == e.Start && m.Space.IsFree(allocator.Extent{Start: joined[n-1].Start, End: e.End}) {
			joined[n-1].End = e.End
		} else {
			joined = append(joined, e)
		}
	}
	return joined
}

// discardDrained discards what is free behind the fences of files. Which segments a
// drain has freed is not stored, and it may have left their discards for later.
func (m *Mover) discardDrained(job *jobs.Job) error {
	var drained []allocator.Extent
	free := m.Space.Census().Free
	for _, fence := range m.Space.Fences() {
		for _, e := range free {
			if e.Overlaps(fence) && m.Media.IsFile(e.Start.Device()) {
				drained = append(drained, e.Clip(fence))
			}
		}
	}
	return m.discard(job, drained)
}
