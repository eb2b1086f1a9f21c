package space

import (
	"cmp"
	"context"

	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/segment"
)

// maxUnswept bounds how many checkpoints may have deletions waiting for Sweep. Each
// keeps the block map's runs of its time from being freed.
const maxUnswept = 8

// unswept is the deletions of one checkpoint that Sweep has yet to go through, with a
// view of the block map that still has the entries of the deleted versions.
type unswept struct {
	departures []catalog.Departure
	refunds    []*catalog.Reckoning
	entries    *lsm.View
	upTo       uint64 // in History.Deletions
}

// Departed queues the versions that a checkpoint deletes, for Sweep. It must be called
// before any merge can purge their entries from table, the block map. If there are too
// many to queue, it marks every segment stale instead, and has their volumes counted anew.
func (a *Accounts) Departed(d catalog.Departures, table *lsm.Table, h History) {
	a.mu.Lock()
	defer a.mu.Unlock()
	switch {
	case len(d.List) == 0: // though h may count some: a deletion that is kept removes no version
	case d.TooMany || len(a.unswept) == maxUnswept:
		a.MarkAllStale()
		for _, r := range d.Refunds {
			r.Abandon()
		}
	default:
		a.unswept = append(a.unswept, &unswept{departures: d.List, refunds: d.Refunds, entries: table.View()})
	}
	if len(a.unswept) == 0 {
		a.history.sweptDeletions = h.Deletions
	} else {
		a.unswept[len(a.unswept)-1].upTo = h.Deletions
	}
}

// MarkAllStale makes every segment be counted again. It is for when it is not known
// which segments a deletion has touched.
func (a *Accounts) MarkAllStale() {
	for at := range a.segments.All() {
		a.segments.Update(at, func(i *segment.Info) {
			if i.State >= segment.Head {
				i.DroppedBytes = i.LiveBytes
				i.Touch()
			}
		})
	}
}

// Sweep marks stale the segments in which blocks may have died through the deletions up
// to the last checkpoint, and makes their refunds. Its cost follows how much the deleted versions differed from
// their neighbours.
func (a *Accounts) Sweep(ctx context.Context) error {
	select {
	case a.sweeping <- struct{}{}:
		defer func() { <-a.sweeping }()
	case <-ctx.Done():
		return ctx.Err()
	}
	for {
		a.mu.Lock()
		if len(a.unswept) == 0 {
			a.mu.Unlock()
			return nil
		}
		u := a.unswept[0]
		a.mu.Unlock()
		if err := u.refund(ctx); err != nil {
			return err
		}
		for ; len(u.departures) > 0; u.departures = u.departures[1:] {
			if err := a.sweep(ctx, u.entries, u.departures[0]); ctx.Err() != nil {
				return ctx.Err()
			} else if err != nil {
				a.MarkAllStale()
			}
		}
		u.entries.Release()
		a.mu.Lock()
		a.unswept, a.history.sweptDeletions = a.unswept[1:], u.upTo
		a.mu.Unlock()
		a.AddPending(1) // so that the marks are stored
	}
}

// refund fails only if ctx ends.
func (u *unswept) refund(ctx context.Context) error {
	for ; len(u.refunds) > 0; u.refunds = u.refunds[1:] {
		err := u.refunds[0].Make(func(s blockmap.Scope) (int64, error) { return blockmap.CountUnsharedIn(ctx, u.entries, s) })
		if err != nil && ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			u.refunds[0].Abandon()
		}
	}
	return nil
}

func (a *Accounts) sweep(ctx context.Context, entries *lsm.View, d catalog.Departure) error {
	for ref, err := range blockmap.OnlyIn(entries, d.Gone, d.Neighbour) {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		// If the block has moved since, its new segment is stale already.
		a.segments.Update(ref.Address, func(i *segment.Info) {
			if i.State >= segment.Head {
				i.Drop(uint32(ref.Length))
			}
		})
	}
	return nil
}
