package migrate

import (
	"cmp"
	"errors"

	"dedupvol/internal/engine/jobs"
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
	_ = c.core.EndShrinks(job)
	if err := cmp.Or(job.Err(), c.core.SealHead(segment.HasBlocks)); err != nil {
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
