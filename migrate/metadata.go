package migrate

import (
	"errors"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/lsm"
)

// packSegments is how many metadata segments one step empties.
const packSegments = 8

// packMetadata frees the sparsest metadata segments, as long as the others have
// more unused pages than the reserve needs. Those pages can hold no data.
func (c *Cleaner) packMetadata(job *jobs.Job) error {
	for {
		before := c.Space.Available()
		if err := job.Step(func() error { return c.emptyMetadata(job, c.Space.SparseMetadata(packSegments)) }); err != nil || c.Space.Available() <= before {
			return err
		}
	}
}

// emptyMetadata closes some segments for the length of a step, and rewrites what lies in them.
func (c *Cleaner) emptyMetadata(job *jobs.Job, segments []allocator.Extent) error {
	if len(segments) == 0 {
		return nil
	}
	fences := c.Space.Fences()
	c.Space.SetFences(slices.Concat(fences, segments))
	defer c.Space.SetFences(fences)
	if err := c.core.Compact(job, func(b *blob.Blob) bool { return b.Touches(segments) }); err != nil && !errors.Is(err, lsm.ErrNoRoom) {
		return err
	}
	return c.core.Checkpoint()
}
