package space

import (
	"cmp"
	"context"
	"errors"
	"math"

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
	found, familyOf := newShares(), func(l snapshot.Line) backlog.Family { return families[l] }
	for at := range a.segments.All() {
		_, countErr := s.count(ctx, at, familyOf, found.add)
		if err = cmp.Or(err, countErr); ctx.Err() != nil {
			return ctx.Err()
		}
	}
	if err != nil {
		return err
	}
	exact := a.History().Moves == before.Moves
	if !exact { // blocks may have moved past the count, either way
		again, err := s.sharesAtOneInstant(ctx, familyOf)
		if exact = err == nil; exact {
			found = again
		} else if !errors.Is(err, errWritersWait) {
			return err
		}
	}
	if a.endSurvey(before, exact) {
		delete(found.used, 0)
		s.source.WithCatalog(func(c *catalog.Catalog) {
			for version, image := range c.Images() {
				image.ExclusiveBytes = found.exclusive[version]
				image.Volume.UsedBytes = found.used[families[image.Volume.Version.Line]]
			}
		})
	}
	a.AddPending(1) // so that the figures are stored
	return nil
}

// shares has the stored bytes that only one version sees, and only one volume.
type shares struct {
	exclusive map[snapshot.Version]int64
	used      map[backlog.Family]int64
}

func newShares() shares { return shares{map[snapshot.Version]int64{}, map[backlog.Family]int64{}} }

func (s shares) add(b backlog.Block) {
	if b.Live && !b.Shared {
		s.exclusive[b.Only] += int64(b.Length)
	}
	s.used[b.Family] += int64(b.Length)
}

var errWritersWait = errors.New("writers wait for space")

// sharesAtOneInstant counts the shares in a single view of the Backlog, which no move disturbs.
// That view keeps merged runs from being freed, so it is let go if writers run out of space.
func (s *Surveyor) sharesAtOneInstant(ctx context.Context, familyOf func(snapshot.Line) backlog.Family) (shares, error) {
	const blocksPerLook = 1024
	view := s.source.View()
	defer view.Close()
	found, n := newShares(), 0
	for b, err := range view.WithContext(ctx).BlocksByFamily(allocator.Extent{End: math.MaxUint64}, familyOf) {
		if n++; err == nil && n%blocksPerLook == 0 && !s.accounts.AboveFloor(Writing) {
			err = errWritersWait
		}
		if err != nil {
			return found, err
		}
		found.add(b)
	}
	return found, nil
}

// endSurvey records the end of a survey that began at before, and reports whether its figures
// for volumes and snapshots are to be used. They are not if a later survey has ended first.
// Figures that are not exact still beat older ones, but leave the next survey due.
func (a *Accounts) endSurvey(before History, exact bool) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	h := &a.history
	if before.Changes < h.surveyedChanges || !exact && before.Changes == h.surveyedChanges {
		return false
	}
	if exact {
		h.surveyedChanges = before.Changes
	}
	return true
}
