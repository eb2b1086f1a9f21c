package migrate

import (
	"cmp"
	"errors"
	"slices"
	"syscall"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/segment"
)

// GCReport says what a gc did.
type GCReport struct {
	FreedBytes int64 `json:"freed_bytes"`
	MovedBytes int64 `json:"moved_bytes"`
}

// GC reclaims all that can be, and returns once the space figures are exact.
// With recompress it first packs live blocks again with zstd.
func (c *Cleaner) GC(job *jobs.Job, recompress bool) (report GCReport, err error) {
	if err := c.core.EndShrinks(job); err != nil && !errors.Is(err, syscall.ENOSPC) {
		return report, err
	}
	if err := c.core.SealHead(segment.HasBlocks); err != nil {
		return report, err
	}
	if _, err := c.Heal(job); err != nil {
		return report, err
	}
	if err := cmp.Or(c.core.Fold(job), c.surveyor.CountStale(job)); err != nil {
		return report, err
	}
	size, before := c.Segments.SegmentBytes(), c.Segments.Usage(0).Segments
	if recompress {
		if report.MovedBytes, err = c.recompress(job); err != nil {
			return report, err
		}
	}
	// A newly written segment wastes a little on frames; that is not worth a copy.
	pass := cleaning{Survivors: int(max(2*maxBatchBytes/size, 4)), WasteBytes: size / 32, NotAfter: c.Log.Age()}
	for _, info := range c.Segments.All() {
		if size-segment.Footprint(int64(info.LiveBlocks), int64(info.LiveBytes)) >= pass.WasteBytes && info.State == segment.Sealed {
			job.Expect(int64(info.LiveBytes))
		}
	}
	for gained := true; gained; {
		c.core.MergeAll(job)
		moved := c.BytesMoved.Load()
		if gained, err = c.clean(job, pass); err != nil {
			return report, err
		}
		bytes := int64(c.BytesMoved.Load() - moved)
		report.MovedBytes += bytes
		job.Advance(bytes)
	}
	report.FreedBytes = max(0, before-c.Segments.Usage(0).Segments) * size
	if err := c.core.Compact(job, nil); err != nil && !errors.Is(err, lsm.ErrNoRoom) {
		return report, err
	}
	if err := cmp.Or(c.Survey(job), c.core.Checkpoint(), c.packMetadata(job)); err != nil {
		return report, err
	}
	job.Complete()
	return report, c.discard(job, c.Space.Census().Free)
}

// maxDiscardBytes is how much one step gives back.
const maxDiscardBytes = 256 << 20

// discard gives free segments back to the host. Those that have been taken
// again are skipped.
func (c *Cleaner) discard(job *jobs.Job, extents []allocator.Extent) error {
	size := c.Segments.SegmentBytes()
	for _, e := range extents {
		for e.Start < e.End && job.Err() == nil {
			// A piece is taken from the allocator while it is discarded. It is kept
			// small enough that writers do not find the pool full meanwhile.
			borrow := int64(max(1, (c.Space.Available()-c.Accounts.Reserves().Floor(space.Writing))/2)) * size
			piece := allocator.Span(e.Start, min(e.Bytes(), borrow, maxDiscardBytes))
			if err := job.Step(func() error { return c.discardPiece(piece) }); err != nil {
				return err
			}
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
func (c *Cleaner) discardFreed(job *jobs.Job) error {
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
	return c.discard(job, joined)
}
