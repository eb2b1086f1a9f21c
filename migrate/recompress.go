package migrate

import (
	"cmp"
	"context"
	"errors"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

// maxRecompressRounds ends a recompression beside clients whose writes keep the cleaner at work.
const maxRecompressRounds = 4

// recompress moves the segments whose blocks zstd can shrink, and returns how
// many bytes it wrote. The segment table records which are done, so it resumes.
// The survivors are left partly empty, for the cleaner to gather.
//
// Meanwhile the cleaner may move blocks whose turn has not come, as it must in a
// full pool. A further round finds those in its survivors.
func (c *Cleaner) recompress(job *jobs.Job) (moved int64, err error) {
	age := c.Log.Age()
	due := func(_ allocator.Address, i segment.Info) bool {
		survivor := i.FrameBytes == 0 // may hold old blocks, however young it is
		return i.State == segment.Sealed && i.Flags&(segment.Recompressed|segment.Unreadable) == 0 && (i.Born <= age || survivor)
	}
	for round := 0; err == nil && round < maxRecompressRounds && len(c.segmentsWhere(due)) > 0; round++ {
		var bytes int64
		bytes, err = c.recompressRound(job, due)
		moved += bytes
	}
	return moved, err
}

// recompressRound deals with the segments that are due when it begins.
func (c *Cleaner) recompressRound(job *jobs.Job, due func(allocator.Address, segment.Info) bool) (moved int64, err error) {
	for _, at := range c.segmentsWhere(due) {
		if err := job.Step(func() error { return c.markIfIncompressible(job, at) }); err != nil {
			return 0, err
		}
		if info := c.Segments.Get(at); due(at, info) {
			job.Expect(int64(info.LiveBytes))
		}
	}
	c.Accounts.Changed(1)
	e := evacuation{cleaner: c, wanted: due, to: placement{Mark: segment.Recompressed}, moved: job.Advance}
	err = e.run(job)
	return e.total, cmp.Or(err, c.surveyor.CountStale(job))
}

var errShrinks = errors.New("a block shrinks")

// markIfIncompressible spares a segment the move if none of its blocks would shrink.
func (c *Cleaner) markIfIncompressible(ctx context.Context, at allocator.Address) error {
	s := &source{extent: c.Segments.Extent(at), info: c.Segments.Get(at), whole: true}
	if s.info.State != segment.Sealed {
		return nil
	}
	view := c.core.View()
	defer view.Close()
	if err := s.list(view.WithContext(ctx)); err != nil {
		return err
	}
	v := c.newVerifier(nil)
	defer v.close()
	var scratch [block.ScratchBytes]byte
	err := v.each(ctx, s.itemPointers(), func(allocator.Address) *source { return s }, func(_ *item, _ *source, b *verified) error {
		if len(c.Log.Codec.Shrink(scratch[:], b.plain, b.stored)) < len(b.stored) {
			return errShrinks
		}
		return nil
	})
	if err == nil {
		c.Segments.Update(at, func(i *segment.Info) { i.Flags |= segment.Recompressed })
	} else if !errors.Is(err, errShrinks) {
		return err
	}
	return nil
}
