package migrate

import (
	"cmp"
	"context"
	"slices"

	"golang.org/x/sync/errgroup"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

// ScrubReport says what a scrub found.
type ScrubReport struct {
	Blocks       int64 `json:"blocks"`
	StoredBytes  int64 `json:"stored_bytes"`
	BadBlocks    int64 `json:"bad_blocks"` // those healed left out
	HealedBlocks int64 `json:"healed_blocks"`
	// Damage lists what the bad blocks belong to; DamageCut says it is not all.
	Damage    []space.Owner `json:"damage"`
	DamageCut bool          `json:"damage_cut"`
}

// Scrub verifies every live block against its BLAKE3 hash, at no more than a
// rate if one is given. It heals what it can. Damage is not an error.
func (m *Mover) Scrub(job *jobs.Job, rateBytes int64, degraded bool) (report ScrubReport, err error) {
	report.Damage = []space.Owner{}
	if !degraded {
		if err := m.core.Checkpoint(); err != nil {
			return report, err
		}
	}
	job.Expect(m.Segments.Usage(0).LiveBytes)
	var bad []allocator.Extent
	width := 2 * m.workers
	if rateBytes > 0 || m.Jobs.Busy() {
		width = 1
	}
	for segments := range slices.Chunk(m.segmentsWhere(func(_ allocator.Address, i segment.Info) bool { return i.State >= segment.Head }), width) {
		sources, err := m.verifyAll(job, segments)
		for _, s := range sources {
			for _, it := range s.items {
				if report.Blocks, report.StoredBytes = report.Blocks+1, report.StoredBytes+int64(it.to.Length); it.to.IsHole() {
					if report.BadBlocks++; len(bad) < maxBadListed {
						bad = append(bad, allocator.Span(it.from.Address, 1))
					}
				}
			}
			job.Advance(int64(s.info.LiveBytes))
		}
		if err = cmp.Or(err, job.Throttle(report.StoredBytes, rateBytes)); err != nil {
			return report, err
		}
	}
	if !degraded {
		healed, err := m.Heal(job)
		if err != nil {
			return report, err
		}
		report.HealedBlocks, report.BadBlocks = int64(healed), max(0, report.BadBlocks-int64(healed))
	}
	report.Damage, report.DamageCut, err = m.ownersOf(job, bad)
	report.DamageCut = report.DamageCut || len(bad) == maxBadListed
	return report, err
}

// verifyAll verifies some segments side by side, as one step. In the result, the
// items that proved right have their to set.
func (m *Mover) verifyAll(job *jobs.Job, segments []allocator.Address) ([]*source, error) {
	if err := job.BeginStep(); err != nil {
		return nil, err
	}
	defer job.EndStep()
	view := m.core.View()
	defer view.Close()
	sources := make([]*source, len(segments))
	group, ctx := errgroup.WithContext(job)
	group.SetLimit(m.workers)
	for i, at := range segments {
		sources[i] = &source{extent: m.Segments.Extent(at), info: m.Segments.Get(at), whole: true}
		if sources[i].info.State >= segment.Head {
			group.Go(func() error { return m.verify(ctx, view, sources[i]) })
		}
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return sources, nil
}

// verify reads a segment's live blocks. Those that fail are listed as bad, and
// whatever was held against the others is forgotten.
func (m *Mover) verify(ctx context.Context, view *backlog.View, s *source) error {
	if err := s.list(view.WithContext(ctx)); err != nil {
		return err
	}
	v := m.newVerifier(nil)
	defer v.close()
	forgiven := false
	err := v.each(ctx, s.itemPointers(), func(allocator.Address) *source { return s }, func(it *item, _ *source, b *verified) error {
		it.to = block.Ref{Address: it.from.Address, Sum: b.sum, Length: it.from.Length}
		forgiven = m.Bad.Forget(allocator.Span(it.to.Address, 1)) || forgiven
		return nil
	})
	if err == nil && s.emptied() && s.info.Flags&segment.Closed != 0 {
		forgiven = true
		m.Segments.Update(s.extent.Start, func(i *segment.Info) {
			if i.Flags &^= segment.Unreadable; i.Flags&segment.Vacated == 0 {
				i.Flags &^= segment.Closed
			}
		})
	}
	if forgiven {
		m.Accounts.Changed(1)
	}
	return err
}

// maxBadListed bounds the bad blocks whose owners a scrub looks up.
const maxBadListed = 10 * space.MaxListedOwners
