package mover

import (
	"errors"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

// MarkUnlessShrinks flags a segment as Recompressed unless packing its blocks again would save
// at least some bytes, which spares it the move. It must be called inside a step.
func (m *Mover) MarkUnlessShrinks(job *jobs.Job, at allocator.Address, bytes int64) error {
	s := m.newSource(at, true)
	if s.info.State != segment.Sealed {
		return nil
	}
	view := m.env.Core.View()
	defer view.Close()
	if err := s.list(view.WithContext(job)); err != nil {
		return err
	}
	v := m.newVerifier(job.Pacer())
	defer v.close()
	v.moving = true // cold data must not push what clients read out of the page cache
	var scratch [block.ScratchBytes]byte
	err := v.each(job, inOrder(s), func(allocator.Address) *source { return s }, func(_ *item, _ *source, b *verified) error {
		if bytes -= int64(len(b.stored) - len(m.env.Log.Codec.Shrink(scratch[:], b.plain, b.stored))); bytes <= 0 {
			return errShrinks
		}
		return nil
	})
	if err == nil {
		m.env.Segments.Update(at, func(i *segment.Info) { i.Flags |= segment.Recompressed })
	} else if !errors.Is(err, errShrinks) {
		return err
	}
	return nil
}
