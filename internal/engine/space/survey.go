package space

import (
	"cmp"
	"context"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/store/segment"
	"dedupvol/snapshot"
)

// Source is the pool as a Surveyor sees it.
type Source interface {
	// View returns the Backlog as of the last checkpoint.
	View() *backlog.View
	// CatchUp takes a checkpoint if anything is pending.
	CatchUp() error
	// WithCatalog calls use, during which the catalog does not change.
	WithCatalog(use func(*catalog.Catalog))
}

// Surveyor counts what lives in segments, by querying the Backlog. It holds
// nothing that clients or checkpoints need, and is safe for concurrent use.
type Surveyor struct {
	accounts *Accounts
	source   Source
}

// NewSurveyor returns a Surveyor that keeps its results in a.
func NewSurveyor(a *Accounts, source Source) *Surveyor { return &Surveyor{a, source} }

// Count returns a segment's figures as of the last checkpoint, and enters them
// into the segment table.
func (s *Surveyor) Count(ctx context.Context, at allocator.Address) (segment.Info, error) {
	return s.count(ctx, at, nil, func(backlog.Block) {})
}

func (s *Surveyor) count(ctx context.Context, at allocator.Address, familyOf func(snapshot.Line) backlog.Family, visit func(backlog.Block)) (segment.Info, error) {
	table := s.accounts.segments
	before := table.Get(at)
	if before.State < segment.Head || ctx.Err() != nil {
		return before, ctx.Err()
	}
	view := s.source.View()
	defer view.Close()
	counted := before
	counted.LiveBlocks, counted.LiveBytes, counted.DroppedBytes, counted.Repeats = 0, 0, 0, 0
	counted.Flags &^= segment.Stale
	for b, err := range view.WithContext(ctx).BlocksByFamily(table.Extent(at), familyOf) {
		if err != nil {
			return segment.Info{}, err
		}
		if visit(b); b.Live {
			counted.LiveBlocks++
			counted.LiveBytes += uint32(b.Length)
			counted.Repeats += int64(b.Writes - 1)
		}
	}
	table.Update(at, func(i *segment.Info) {
		touched := i.Touches != before.Touches
		if i.Salt != before.Salt || touched && before.State != segment.Sealed {
			return
		}
		i.LiveBlocks, i.LiveBytes, i.DroppedBytes, i.Repeats = counted.LiveBlocks, counted.LiveBytes, 0, counted.Repeats
		if i.Flags &^= segment.Stale; touched {
			i.Flags |= segment.Stale
		}
	})
	return counted, nil
}

func (s *Surveyor) catchUp(ctx context.Context) error {
	if err := s.source.CatchUp(); err != nil {
		return err
	}
	return s.accounts.Sweep(ctx)
}

// CountStale makes the pool's totals exact, at a cost that follows what has changed.
func (s *Surveyor) CountStale(ctx context.Context) error {
	if s.accounts.TotalsExact() {
		return nil
	}
	err := s.catchUp(ctx)
	for at, info := range s.accounts.segments.All() {
		if info.Flags&segment.Stale != 0 && ctx.Err() == nil {
			_, countErr := s.Count(ctx, at)
			err = cmp.Or(err, countErr)
		}
	}
	s.accounts.AddPending(1) // so that the figures are stored
	return cmp.Or(ctx.Err(), err)
}

// Survey goes through the whole Backlog, a segment at a time, to count what
// lives in each segment and what only one version or one volume sees.
func (s *Surveyor) Survey(ctx context.Context) (err error) {
	a := s.accounts
	before := a.History()
	if err := s.catchUp(ctx); err != nil {
		return err
	}
	families := map[snapshot.Line]backlog.Family{}
	s.source.WithCatalog(func(c *catalog.Catalog) {
		for version, image := range c.Images() {
			families[version.Line] = backlog.Family(image.Volume.Version.Line)
		}
	})
	exclusive, used := map[snapshot.Version]int64{}, map[backlog.Family]int64{}
	for at := range a.segments.All() {
		_, countErr := s.count(ctx, at, func(l snapshot.Line) backlog.Family { return families[l] }, func(b backlog.Block) {
			if b.Live && !b.Shared {
				exclusive[b.Only] += int64(b.Length)
			}
			used[b.Family] += int64(b.Length)
		})
		if err = cmp.Or(err, countErr); ctx.Err() != nil {
			return ctx.Err()
		}
	}
	if err != nil {
		return err
	}
	if a.endSurvey(before) {
		delete(used, 0)
		s.source.WithCatalog(func(c *catalog.Catalog) {
			for version, image := range c.Images() {
				image.ExclusiveBytes = exclusive[version]
				image.Volume.UsedBytes = used[families[image.Volume.Version.Line]]
			}
		})
	}
	a.AddPending(1) // so that the figures are stored
	return nil
}

// endSurvey records the end of a survey that began at before, and reports whether its
// figures for volumes and snapshots may be used. They may not if blocks were moved
// meanwhile, since it may have missed those, or if a later survey has ended first.
func (a *Accounts) endSurvey(before History) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	h := &a.history
	if h.Moves != before.Moves || before.Changes < h.surveyedChanges {
		return false
	}
	h.surveyedChanges = before.Changes
	return true
}
