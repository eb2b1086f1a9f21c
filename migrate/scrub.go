package migrate

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/segment"
)

// ScrubReport says what a scrub found.
type ScrubReport struct {
	Blocks       int64 `json:"blocks"`
	StoredBytes  int64 `json:"stored_bytes"`
	BadBlocks    int64 `json:"bad_blocks"` // not counting the healed ones
	HealedBlocks int64 `json:"healed_blocks"`
	// MendedCopies counts the bad copies of blocks and pages that were written again from good ones.
	MendedCopies int64 `json:"mended_copies"`
	// Damage lists what the bad blocks belong to; DamageCut says it is not all.
	Damage    []space.Owner `json:"damage"`
	DamageCut bool          `json:"damage_cut"`
	// Devices says on which devices the bad copies were.
	Devices []members.Finding `json:"devices"`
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
	mended, findings := m.Media.Mended.Load(), m.Members.BeginFindings()
	width := 2 * m.workers
	if rateBytes > 0 || m.Jobs.Busy() {
		width = 1
	}
	for segments := range m.toScrub(width) {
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
	if report.Devices = findings(); !degraded {
		if err := m.core.ChangeLayout(job, func(l *members.Layout) error {
			l.LastScrub = &members.Scrub{
				Ended: m.Jobs.Now().UTC(), Blocks: report.Blocks, BadBlocks: report.BadBlocks, HealedBlocks: report.HealedBlocks,
				MendedCopies: report.MendedCopies, Devices: report.Devices,
			}
			return nil
		}); err != nil {
			return report, err
		}
	}
	report.Damage, report.DamageCut, err = m.ownersOf(job, bad)
	report.DamageCut = report.DamageCut || len(bad) == maxBadListed
	return report, err
}

// toScrub yields all segments, so many at a time, and then the survivors that moves have
// made meanwhile. It gives up on those after a few rounds, since a move may outrun it.
func (m *Mover) toScrub(width int) iter.Seq[[]allocator.Address] {
	const rounds = 8
	return func(yield func([]allocator.Address) bool) {
		began, listed := m.Log.Age(), map[segment.Salt]bool{}
		for round := range rounds {
			list := m.segmentsWhere(func(_ allocator.Address, i segment.Info) bool {
				if i.State != segment.Sealed || i.Born < began || i.FrameBytes > 0 { // only the log has frames
					return round == 0 && i.State >= segment.Head
				}
				fresh := !listed[i.Salt]
				listed[i.Salt] = true
				return fresh
			})
			for segments := range slices.Chunk(list, width) {
				if !yield(segments) {
					return
				}
			}
			if len(list) == 0 {
				return
			}
		}
	}
}

// verifyAll verifies some segments concurrently, as one step. In the result, item.to is
// set for each good block, and is a hole for each bad one.
func (m *Mover) verifyAll(job *jobs.Job, segments []allocator.Address) ([]*source, error) {
	if err := job.BeginStep(); err != nil {
		return nil, err
	}
	defer job.EndStep()
	view := m.core.View()
	defer view.Close()
	sources := make([]*source, len(segments))
	if err := m.each(job, len(segments), m.workers, func(ctx context.Context, i int) error {
		sources[i] = &source{extent: m.Segments.Extent(segments[i]), info: m.Segments.Get(segments[i]), whole: true}
		if sources[i].info.State < segment.Head {
			return nil
		}
		return m.verify(ctx, view, sources[i])
	}); err != nil {
		return nil, err
	}
	return sources, nil
}

// verify reads every copy of a segment's live blocks. It adds those that fail to the
// list of bad blocks, and takes those that pass off it.
func (m *Mover) verify(ctx context.Context, view *backlog.View, s *source) error {
	if err := s.list(view.WithContext(ctx)); err != nil {
		return err
	}
	v := m.newVerifier(nil)
	defer v.close()
	statusChanged := false
	var err error
	copies := m.Log.Readable(s.extent.Start)
	if copies > 1 {
		m.Log.MendSummary(s.extent.Start)
	}
	for v.copy = 1; int(v.copy) <= copies && err == nil; v.copy++ {
		err = v.each(ctx, s.itemPointers(), func(allocator.Address) *source { return s }, func(it *item, _ *source, b *verified) error {
			it.to = block.Ref{Address: it.from.Address, Sum: b.sum, Length: it.from.Length}
			statusChanged = m.Bad.Forget(allocator.Span(it.to.Address, 1)) || statusChanged
			return nil
		})
	}
	if err == nil {
		var changed bool
		changed, err = m.updateFlags(ctx, v, s)
		statusChanged = statusChanged || changed
	}
	if statusChanged {
		m.Accounts.Changed(1)
	}
	return err
}

// maxBadListed bounds the bad blocks whose owners a scrub looks up.
const maxBadListed = 10 * space.MaxListedOwners

// updateFlags sets or clears a verified segment's Closed and Unreadable flags, and reports
// whether they changed. A write may be deduplicated onto any block of a segment that is
// not Closed, so its dead blocks have to be good too.
func (m *Mover) updateFlags(ctx context.Context, v *verifier, s *source) (changed bool, err error) {
	flags := s.info.Flags
	if s.emptied() {
		flags &^= segment.Unreadable
	}
	if closedForGood := segment.Closed | segment.Vacated; flags&closedForGood != closedForGood {
		good, err := v.verifyDeadBlocks(ctx, s)
		if err != nil {
			return false, err
		}
		if !good {
			flags |= segment.Closed
		} else if s.emptied() {
			flags &^= segment.Closed
		}
	}
	const decided = segment.Closed | segment.Unreadable
	if flags != s.info.Flags {
		m.Segments.Update(s.extent.Start, func(i *segment.Info) { i.Flags = i.Flags&^decided | flags&decided })
	}
	return flags != s.info.Flags, nil
}

// verifyDeadBlocks reports whether the blocks that a segment's summary lists, other than the
// live ones, are all good. It mends their bad copies on the way.
func (v *verifier) verifyDeadBlocks(ctx context.Context, s *source) (good bool, err error) {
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
			v.mover.Log.Gather(&v.gather, v.refsOf(batch), segment.Fetch{Copy: v.copy})
			v.batch.Load(v.mover.Log.Codec, v.gather.Stored)
			for i, it := range batch {
				b := verified{stored: v.gather.Stored[i], plain: v.batch.Plain[i], fingerprint: v.batch.Fingerprints[i]}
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
