package tiers

import (
	"cmp"
	"errors"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/segment"
)

// hasMetadataRoom reports whether metadata that is written now goes to the devices that it should.
func (b *Balancer) hasMetadataRoom() bool {
	least, _ := b.fastFree()
	return b.env.Space.Available() > b.keep() && least > b.env.Accounts.Reserves().MetadataBytes/2 && len(b.env.Space.Spread().Slow) == 0
}

// placeMetadata writes again the metadata that lacks its copies on fast devices, or its spare
// copy on a slow one: after a change of the devices, or after it had to spill.
func (b *Balancer) placeMetadata(job *jobs.Job) error {
	misplaced := func(data *blob.Blob) bool {
		lacksFast, lacksSlow := data.Misplacement(b.env.Space.Spread())
		return (lacksFast || lacksSlow && b.slowFreeSegments() > 0) && b.hasMetadataRoom()
	}
	if b.env.Blobs.BytesWhere(misplaced) == 0 {
		return nil
	}
	if err := b.env.Tables.Compact(job, misplaced); err != nil && !errors.Is(err, lsm.ErrNoRoom) {
		return err
	}
	return b.env.Core.RewriteManifest()
}

// summariesLack reports whether copySummaries may have work that it can do.
func (b *Balancer) summariesLack() bool {
	b.lacking = b.env.Log.SummaryCopiesMayLack() || b.lacking
	_, most := b.fastFree()
	return b.lacking && b.env.Space.Available() > b.keep() && most > b.env.Accounts.Reserves().MetadataBytes/2
}

// summaryBatch is how many summaries wait in memory for one checkpoint.
const summaryBatch = 128

// copySummaries gives the segments on slow devices the copies of their summaries that they lack.
// That costs a seek for each.
func (b *Balancer) copySummaries(job *jobs.Job) error {
	if !b.summariesLack() {
		return nil
	}
	classes := b.classes()
	segments := b.env.Segments.Where(func(at allocator.Address, info segment.Info) bool {
		return info.State == segment.Sealed && info.SummaryCopy == 0 && info.WantsSummaryCopy(at, classes)
	})
	size := b.env.Segments.SegmentBytes()
	job.Expect(int64(len(segments)) * size)
	for batch := range slices.Chunk(segments, summaryBatch) {
		pace := job.Pacer()
		for _, at := range batch {
			if err := job.Err(); err != nil {
				return err
			}
			b.env.Log.CopySummary(at)
			pace()
		}
		b.env.Accounts.AddPending(1)
		job.Advance(int64(len(batch)) * size)
		if err := cmp.Or(b.env.Core.CatchUp(), b.demoteIfShort(job)); err != nil || !b.summariesLack() {
			return err
		}
	}
	b.lacking = false
	return nil
}
