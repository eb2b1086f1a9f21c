package migrate

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"golang.org/x/sync/errgroup"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/segment"
)

// ScrubReport says what a scrub found.
type ScrubReport struct {
	Blocks       int64 `json:"blocks"`
	StoredBytes  int64 `json:"stored_bytes"`
	BadBlocks    int64 `json:"bad_blocks"` // those healed left out
	HealedBlocks int64 `json:"healed_blocks"`
	// MendedCopies counts the bad copies of blocks and pages that were written again from good ones.
	MendedCopies int64 `json:"mended_copies"`
	// Damage lists what the bad blocks belong to; DamageCut says it is not all.
	Damage    []space.Owner `json:"damage"`
	DamageCut bool          `json:"damage_cut"`
}

// Scrub verifies every copy of every live block against its BLAKE3 hash, at no more than a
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
	mended := m.Media.Mended.Load()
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
		if err := m.core.MendMetadata(job); err != nil {
			return report, err
		}
		report.MendedCopies = int64(m.Media.Mended.Load() - mended)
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
	var err error
	copies := m.Log.Readable(s.extent.Start)
	if copies > 1 {
		m.Log.MendSummary(s.extent.Start)
	}
	for v.copy = 1; int(v.copy) <= copies && err == nil; v.copy++ {
		err = v.each(ctx, s.itemPointers(), func(allocator.Address) *source { return s }, func(it *item, _ *source, b *verified) error {
			it.to = block.Ref{Address: it.from.Address, Sum: b.sum, Length: it.from.Length}
			forgiven = m.Bad.Forget(allocator.Span(it.to.Address, 1)) || forgiven
			return nil
		})
	}
	if err == nil {
		var changed bool
		changed, err = m.judge(ctx, v, s)
		forgiven = forgiven || changed
	}
	if forgiven {
		m.Accounts.Changed(1)
	}
	return err
}

// maxBadListed bounds the bad blocks whose owners a scrub looks up.
const maxBadListed = 10 * space.MaxListedOwners

// judge closes a segment to deduplication or opens it again, and reports whether
// its flags changed. A write may share any block of an open segment, so the dead
// ones have to be right too.
func (m *Mover) judge(ctx context.Context, v *verifier, s *source) (changed bool, err error) {
	flags := s.info.Flags
	if s.emptied() {
		flags &^= segment.Unreadable
	}
	if closedForGood := segment.Closed | segment.Vacated; flags&closedForGood != closedForGood {
		well, err := v.deadAreWell(ctx, s)
		if err != nil {
			return false, err
		}
		if !well {
			flags |= segment.Closed
		} else if s.emptied() {
			flags &^= segment.Closed
		}
	}
	const judged = segment.Closed | segment.Unreadable
	if flags != s.info.Flags {
		m.Segments.Update(s.extent.Start, func(i *segment.Info) { i.Flags = i.Flags&^judged | flags&judged })
	}
	return flags != s.info.Flags, nil
}

// deadAreWell verifies, and mends, the blocks that a segment's summary has beside the live ones.
func (v *verifier) deadAreWell(ctx context.Context, s *source) (well bool, err error) {
	v.fingerprint(s, 0) // loads the summary
	var dead []*item
	for _, l := range v.summary {
		if s.find(l.Address) == nil && l.Fingerprint != (block.Fingerprint{}) && !v.mover.Bad.Has(l.Address) {
			dead = append(dead, &item{from: block.Ref{Address: l.Address, Length: l.Length}})
		}
	}
	for v.copy = 1; int(v.copy) <= v.mover.Log.Readable(s.extent.Start); v.copy++ {
		for batch := range slices.Chunk(dead, batchBlocks) {
			if err := ctx.Err(); err != nil {
				return false, err
			}
			v.load(batch)
			for i, it := range batch {
				b := verified{stored: v.gather.Stored[i], plain: v.plains[i], fingerprint: v.fingerprints[i]}
				if err := v.prove(it, s, &b); errors.Is(err, device.ErrUnreachable) {
					return false, err
				} else if err != nil {
					return false, nil //nolint:nilerr // that is the finding
				}
			}
		}
	}
	return true, nil
}
