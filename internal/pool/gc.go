package pool

import (
	"cmp"
	"context"
	"errors"

	"dedupvol/allocator"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/segment"
	"dedupvol/migrate"
)

// GCReport says what a gc did.
type GCReport struct {
	FreedBytes int64 `json:"freed_bytes"`
	MovedBytes int64 `json:"moved_bytes"`
}

// sealHead ends the head segment if wanted says so, and checkpoints, so that
// the segment can be moved. In a full pool it may stay open.
func (p *Pool) sealHead(wanted func(head allocator.Extent, hasBlocks bool) bool) error {
	if err := cmp.Or(p.writable(), p.wake()); err != nil {
		return err
	}
	if p.space.Available() > 0 {
		if err := p.log.Seal(wanted); err != nil {
			return p.appendFailed(err)
		}
	}
	return p.checkpoint()
}

func hasBlocks(_ allocator.Extent, hasBlocks bool) bool { return hasBlocks }

// GC reclaims all that can be, and returns once the space figures are exact.
func (p *Pool) GC(ctx context.Context, progress Progress) (report GCReport, err error) {
	ctx, job, end := p.work.begin(ctx, "gc", progress)
	defer end()
	if err := p.sealHead(hasBlocks); err != nil {
		return report, err
	}
	if _, err := p.heal(); err != nil {
		return report, err
	}
	if _, err := p.survey(ctx); err != nil {
		return report, err
	}
	// A newly written segment wastes a little on frames; that is not worth a copy.
	size := p.segments.SegmentBytes()
	c := migrate.Cleaning{Survivors: int(max(drainBatchBytes/size, 4)), WasteBytes: size / 32, NotAfter: p.log.Age()}
	for _, info := range p.segments.All() {
		if size-segment.Footprint(int64(info.LiveBlocks), int64(info.LiveBytes)) >= c.WasteBytes && info.State == segment.Sealed {
			job.total.Add(int64(info.LiveBytes))
		}
	}
	before, moved := p.segments.Usage(0).Segments, p.mover.BytesMoved.Load()
	for gained := true; gained; {
		p.mergeAll(ctx)
		if gained, err = p.mover.Clean(ctx, c); err != nil {
			return report, err
		}
		bytes := int64(p.mover.BytesMoved.Load()-moved) - report.MovedBytes
		report.MovedBytes += bytes
		job.advance(bytes)
	}
	report.FreedBytes = max(0, before-p.segments.Usage(0).Segments) * size
	if err := p.compact(ctx, nil); err != nil && !errors.Is(err, lsm.ErrNoRoom) {
		return report, err
	}
	if _, err := p.survey(ctx); err != nil {
		return report, err
	}
	if err := p.checkpoint(); err != nil {
		return report, err
	}
	job.advance(max(0, job.total.Load()-job.done.Load()))
	return report, p.discard(ctx, p.space.Census().Free)
}

// withRoom calls step, which relocates, until it finds room. It takes from the
// cleaner's reserve only when cleaning can win no more.
func (p *Pool) withRoom(ctx context.Context, to migrate.Placement, step func(migrate.Placement) error) error {
	if !p.options.Background {
		p.mergeAll(ctx)
	}
	r := p.reserves.Load()
	to.Keep = r.floor(writing) + 1
	err := step(to)
	if !errors.Is(err, ErrNoSpace) || p.writable() != nil {
		return err
	}
	// Which devices have free segments does not show in the total, so
	// cleaning for some of them aims at a gain.
	goal := to.Keep + r.cleanerSegments/2
	if to.Devices != nil {
		goal = max(goal, p.space.Available()+1)
	}
	won, err := p.reclaim(ctx, func() bool { return p.space.Available() > goal }, to.Devices)
	if err != nil {
		return err
	}
	if to.Keep = r.floor(trimming); !won {
		to.Keep = 1
	}
	return step(to)
}
