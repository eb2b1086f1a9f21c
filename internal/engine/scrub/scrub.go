// Package scrub finds bad blocks, names their owners, and heals those of which the pool
// has the same content elsewhere.
//
// Invariants:
//   - Damage is a finding, never an error.
//   - Owners are pointed only at a block that has just been verified to have their content.
//   - A scrub of a degraded pool writes nothing.
package scrub

import (
	"cmp"
	"context"
	"iter"
	"log/slog"
	"slices"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/dedup"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/mover"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/segment"
)

// Scrubber finds and heals bad blocks. Its fields are all that it may touch. It is safe for
// concurrent use.
type Scrubber struct {
	Mover *mover.Mover
	Core  interface {
		View() *backlog.View
		Checkpoint() error
		CatchUp() error
		ChangeLayout(*jobs.Job, func(*members.Layout) error) error
		OwnerQuery() (*space.OwnerQuery, error)
		MendMetadata(context.Context) error
	}
	Media    *media.Set
	Segments *segment.Table
	Bad      *segment.BadBlocks
	Log      *segment.Log
	Index    *dedup.Index
	Members  *members.Set
	Accounts *space.Accounts
	Jobs     *jobs.Scheduler
	Logger   *slog.Logger
}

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

// maxBadListed bounds the bad blocks whose owners a scrub looks up.
const maxBadListed = 10 * space.MaxListedOwners

// Scrub verifies every copy of every live block against its BLAKE3 hash, at no more than a
// rate if one is given. It heals what it can. Damage is not an error.
func (s *Scrubber) Scrub(job *jobs.Job, rateBytes int64, degraded bool) (report ScrubReport, err error) {
	report.Damage = []space.Owner{}
	if !degraded {
		if err := s.Core.Checkpoint(); err != nil {
			return report, err
		}
	}
	job.Expect(s.Segments.Usage(0).LiveBytes)
	var bad []allocator.Extent
	mended, findings := s.Media.Mended.Load(), s.Members.BeginFindings()
	width := 2 * mover.Workers()
	if rateBytes > 0 || s.Jobs.Busy() {
		width = 1
	}
	for segments := range s.toScrub(width) {
		v, err := s.Mover.Verify(job, segments)
		report.Blocks, report.StoredBytes, report.BadBlocks = report.Blocks+v.Blocks, report.StoredBytes+v.GoodBytes, report.BadBlocks+int64(len(v.Bad))
		for _, at := range v.Bad[:min(len(v.Bad), maxBadListed-len(bad))] {
			bad = append(bad, allocator.Span(at, 1))
		}
		job.Advance(v.LiveBytes)
		if err = cmp.Or(err, job.Throttle(report.StoredBytes, rateBytes)); err != nil {
			return report, err
		}
	}
	if !degraded {
		if err := s.Core.MendMetadata(job); err != nil {
			return report, err
		}
		report.MendedCopies = int64(s.Media.Mended.Load() - mended)
		healed, err := s.Heal(job)
		if err != nil {
			return report, err
		}
		report.HealedBlocks, report.BadBlocks = int64(healed), max(0, report.BadBlocks-int64(healed))
	}
	if report.Devices = findings(); !degraded {
		if err := s.Core.ChangeLayout(job, func(l *members.Layout) error {
			l.LastScrub = &members.Scrub{
				Ended: s.Jobs.Now().UTC(), Blocks: report.Blocks, BadBlocks: report.BadBlocks, HealedBlocks: report.HealedBlocks,
				MendedCopies: report.MendedCopies, Devices: report.Devices,
			}
			return nil
		}); err != nil {
			return report, err
		}
	}
	report.Damage, report.DamageCut, err = s.OwnersOf(job, bad)
	report.DamageCut = report.DamageCut || len(bad) == maxBadListed
	return report, err
}

// toScrub yields all segments, width at a time, and then the survivors that moves have
// made meanwhile. It gives up on those after a few rounds, since a move may outrun it.
func (s *Scrubber) toScrub(width int) iter.Seq[[]allocator.Address] {
	const rounds = 8
	return func(yield func([]allocator.Address) bool) {
		began, listed := s.Log.Age(), map[segment.Salt]bool{}
		for round := range rounds {
			list := s.Segments.Where(func(_ allocator.Address, i segment.Info) bool {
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

// OwnersOf lists the owners of the blocks that start in some ranges, and
// whether there are more than it lists.
func (s *Scrubber) OwnersOf(ctx context.Context, ranges []allocator.Extent) (owners []space.Owner, cut bool, err error) {
	if len(ranges) == 0 {
		return []space.Owner{}, false, nil
	}
	q, err := s.Core.OwnerQuery()
	if err != nil {
		return []space.Owner{}, false, err
	}
	defer q.Close()
	return q.List(ctx, ranges)
}

// healBlocks is how many bad blocks one step looks at.
const healBlocks = 1024

// Heal points the owners of each bad block at a good block of the same content, if the
// pool has one, and returns how many blocks it healed.
func (s *Scrubber) Heal(job *jobs.Job) (healed int, err error) {
	if s.Bad.Count() == 0 {
		return 0, nil
	}
	err = s.Core.CatchUp()
	for bad := s.Bad.Owned(0, healBlocks); len(bad) > 0 && err == nil; bad = s.Bad.Owned(bad[len(bad)-1]+1, healBlocks) {
		var done mover.Outcome
		done, err = s.Mover.Run(job, mover.Order{IfRoom: true, Choose: func(p mover.Plan) error {
			twins, err := s.findTwins(job, bad)
			p.Redirect(twins)
			return err
		}})
		healed += done.Taken
	}
	if healed > 0 {
		_, settleErr := s.Mover.Run(job, mover.Order{IfRoom: true}) // finishes a move that was left open
		err = cmp.Or(err, settleErr)
		s.Accounts.Changed(1)
		s.Logger.Info("healed bad blocks from copies written since", "blocks", healed)
	}
	return healed, err
}

// findTwins returns the bad blocks that have a twin, which is a good block of the same content.
// It marks those that had no owner at the last checkpoint, so that they are not tried again.
func (s *Scrubber) findTwins(ctx context.Context, bad []allocator.Address) (twins []mover.Block, err error) {
	view := s.Core.View()
	defer view.Close()
	var (
		summary []segment.Location
		of      allocator.Extent
	)
	plain := make([]byte, block.Size)
	for _, at := range bad {
		live, records := s.Segments.Get(at).State == segment.Fresh, 0
		for b, err := range view.WithContext(ctx).Blocks(allocator.Span(at, 1)) {
			if err != nil {
				return nil, err
			}
			live, records = b.Live, b.Records
		}
		if !live {
			s.Bad.Disown(at)
			continue
		}
		if !of.Contains(at) {
			of = s.Segments.Extent(at)
			summary, _ = s.Log.Summary(of.Start) // a damaged page leaves the fingerprint unknown
		}
		if twin, ok := s.Index.Twin(at, summary, s.Bad, plain); ok && s.Bad.Has(at) {
			twins = append(twins, mover.Block{From: block.Ref{Address: at, Length: 1}, To: twin, Records: records})
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
	}
	return twins, nil
}
