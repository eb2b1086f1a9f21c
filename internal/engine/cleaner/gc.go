package cleaner

import (
	"cmp"
	"errors"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/mover"
	"dedupvol/internal/store/blob"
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
	// A full pool or a bad last block leaves a shrink unfinished, which holds nothing else up.
	if err := c.env.Core.EndShrinks(job); err != nil && job.Err() == nil {
		c.env.Logger.Warn("gc cannot finish shrinking a volume, and goes on without that", "cause", err)
	}
	if err := cmp.Or(job.Err(), c.env.Core.SealHead(segment.HasBlocks)); err != nil {
		return report, err
	}
	if _, err := c.env.Healer.Heal(job); err != nil {
		return report, err
	}
	if err := cmp.Or(c.env.Core.Fold(job), c.env.Surveyor.CountStale(job)); err != nil {
		return report, err
	}
	size, before := c.env.Segments.SegmentBytes(), c.env.Segments.Usage(0).Segments
	if recompress {
		if report.MovedBytes, err = c.recompress(job); err != nil {
			return report, err
		}
	}
	// A newly written segment wastes a little on frames; that is not worth a copy.
	pass := cleaning{survivors: int(max(2*mover.MaxBatchBytes/size, 4)), wasteBytes: size / 32, notAfter: c.env.Log.Age()}
	for _, info := range c.env.Segments.All() {
		if size-segment.Footprint(int64(info.LiveBlocks), int64(info.LiveBytes)) >= pass.wasteBytes && info.State == segment.Sealed {
			job.Expect(int64(info.LiveBytes))
		}
	}
	for gained := true; gained; {
		c.env.Tables.MergeAll(job)
		moved := c.env.Mover.BytesMoved.Load()
		if gained, err = c.clean(job, pass); err != nil {
			return report, err
		}
		bytes := int64(c.env.Mover.BytesMoved.Load() - moved)
		report.MovedBytes += bytes
		job.Advance(bytes)
	}
	report.FreedBytes = max(0, before-c.env.Segments.Usage(0).Segments) * size
	if err := c.env.Tables.Compact(job, nil); err != nil && !errors.Is(err, lsm.ErrNoRoom) {
		return report, err
	}
	if err := cmp.Or(c.Survey(job), c.env.Core.Checkpoint(), c.packMetadata(job)); err != nil {
		return report, err
	}
	job.Complete()
	return report, c.env.Mover.Discard(job, c.env.Space.Census().Free)
}

// maxRecompressRounds makes a recompression end even if clients' writes keep the cleaner making new survivors.
const maxRecompressRounds = 4

// recompress moves the segments whose blocks zstd can shrink, and returns how
// many bytes it wrote. The segment table records which are done, so it resumes.
//
// Meanwhile the cleaner may move blocks whose turn has not come, as it must in a
// full pool. A further round finds those in its survivors.
func (c *Cleaner) recompress(job *jobs.Job) (moved int64, err error) {
	age := c.env.Log.Age()
	due := func(_ allocator.Address, i segment.Info) bool {
		survivor := i.FrameBytes == 0 // may hold old blocks, however young it is
		return i.State == segment.Sealed && i.Flags&(segment.Recompressed|segment.Unreadable) == 0 && (i.Born <= age || survivor)
	}
	for round := 0; err == nil && round < maxRecompressRounds; round++ {
		list := c.env.Segments.Where(due)
		if len(list) == 0 {
			break
		}
		for _, at := range list {
			if err := job.Step(func() error { return c.env.Mover.MarkUnlessShrinks(job, at, 1) }); err != nil {
				return moved, err
			}
			if info := c.env.Segments.Get(at); due(at, info) {
				job.Expect(int64(info.LiveBytes))
			}
		}
		c.env.Accounts.Changed(1)
		bytes, moveErr := c.env.Mover.Evacuate(job, c, mover.Evacuation{Wanted: due, To: mover.Destination{Mark: segment.Recompressed}, Moved: job.Advance})
		moved, err = moved+bytes, cmp.Or(moveErr, c.env.Surveyor.CountStale(job))
	}
	return moved, err
}

// packSegments is how many metadata segments one step empties.
const packSegments = 8

// packMetadata frees the sparsest metadata segments, since their unused pages cannot hold
// data. It stops when the others have no more unused pages than the reserve needs.
func (c *Cleaner) packMetadata(job *jobs.Job) error {
	for {
		before := c.env.Space.Available()
		if err := job.Step(func() error { return c.emptyMetadata(job, c.env.Space.SparseMetadata(packSegments)) }); err != nil || c.env.Space.Available() <= before {
			return err
		}
	}
}

// emptyMetadata closes some segments for the length of a step, and rewrites what lies in them.
func (c *Cleaner) emptyMetadata(job *jobs.Job, segments []allocator.Extent) error {
	if len(segments) == 0 {
		return nil
	}
	fences := c.env.Space.Fences()
	c.env.Space.SetFences(slices.Concat(fences, segments))
	defer c.env.Space.SetFences(fences)
	if err := c.env.Tables.Compact(job, func(b *blob.Blob) bool { return b.Touches(segments) }); err != nil && !errors.Is(err, lsm.ErrNoRoom) {
		return err
	}
	return c.env.Core.Checkpoint()
}
