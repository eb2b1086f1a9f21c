package mover

import (
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/space"
)

// One step gives back maxDiscardBytes, or busyDiscardBytes while clients are
// active: their reads of a file wait until the hole is punched.
const maxDiscardBytes, busyDiscardBytes = 256 << 20, 4 << 20

// Discard gives free segments back to the host. Those that have been taken again are skipped.
func (m *Mover) Discard(job *jobs.Job, extents []allocator.Extent) error {
	return m.discard(job, extents, job.Step)
}

// inStep stands in for Job.Step where the job is in a step already.
func inStep(work func() error) error { return work() }

// discard cuts extents into pieces, and discards each in a step.
func (m *Mover) discard(job *jobs.Job, extents []allocator.Extent, step func(func() error) error) error {
	size, pace := m.env.Segments.SegmentBytes(), job.Pacer()
	for _, e := range extents {
		for e.Start < e.End && job.Err() == nil {
			// A piece is taken from the allocator while it is discarded. It is kept
			// small enough that writers do not find the pool full meanwhile.
			borrow := int64(max(1, (m.env.Space.Available()-m.env.Accounts.Reserves().Floor(space.Writing))/2)) * size
			piece := allocator.Span(e.Start, min(e.Bytes(), borrow, maxDiscardBytes))
			if m.env.Jobs.Busy() {
				piece = allocator.Span(e.Start, min(piece.Bytes(), busyDiscardBytes))
			}
			if err := step(func() error { return m.discardPiece(piece) }); err != nil {
				return err
			}
			pace()
			e.Start = piece.End
		}
	}
	return job.Err()
}

func (m *Mover) discardPiece(e allocator.Extent) error {
	if err := m.env.Writable(); err != nil {
		return err
	}
	if m.env.Space.Available() <= 0 || m.env.Space.ClaimSegments(e) != nil {
		return nil //nolint:nilerr // it is in use again
	}
	defer m.env.Space.Free(e)
	return m.env.Media.Discard(e)
}

// DiscardFreed discards the segments that moves have freed since the last call.
func (m *Mover) DiscardFreed(job *jobs.Job) error { return m.Discard(job, m.takeFreed()) }

func (m *Mover) takeFreed() []allocator.Extent {
	freed := m.env.Accounts.TakeUndiscarded()
	// They are free only once the checkpoint that dropped them is durable. Taking a
	// view waits for any checkpoint that is under way.
	m.env.Core.View().Close()
	// Each discard costs a call to the device, so neighbours go together. One segment
	// that is in use again would keep all its neighbours from being discarded.
	return allocator.Join(slices.DeleteFunc(freed, func(e allocator.Extent) bool { return !m.env.Space.IsFree(e) }))
}
