package migrate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/segment"
)

// NeedsProtection reports whether Protect has anything to do.
func (r *Drainer) NeedsProtection() bool {
	l, spread := r.Members.Layout(), r.Space.Spread()
	return r.Segments.UsageWhere(nil, func(strength int) bool { return l.Misfit(strength, spread) }).Segments > 0 ||
		l.Assured < l.Copies && spread.Wanted == l.Copies && len(spread.Absent) == 0 ||
		slices.ContainsFunc(l.Members, func(m members.Member) bool { return r.Media.State(m.ID) == media.Behind }) ||
		r.metadataIsWeak()
}

func (r *Drainer) metadataIsWeak() bool {
	wanted := r.Space.Spread().Wanted
	return wanted > 1 && r.Blobs.BytesBelow(wanted, nil) > 0
}

// Protect gives all data and metadata as many copies as the pool wants and has
// devices for, and catches up the devices that have come back. What it has done
// is in the segment table, so it resumes.
func (r *Drainer) Protect(job *jobs.Job) error {
	return r.whileProtecting(job, func() error { return r.protect(job) })
}

// Protecting reports whether copies are being made or dropped.
func (r *Drainer) Protecting() bool { return len(r.protecting) > 0 }

func (r *Drainer) whileProtecting(job *jobs.Job, work func() error) error {
	select {
	case r.protecting <- struct{}{}:
		defer func() { <-r.protecting }()
		return work()
	case <-job.Done():
		return job.Err()
	}
}

// protect goes round again for what got fewer copies meanwhile, because space was short.
func (r *Drainer) protect(job *jobs.Job) (err error) {
	const rounds = 3
	for n := 0; n < rounds && err == nil && r.NeedsProtection(); n++ {
		err = r.protectOnce(job)
	}
	return err
}

func (r *Drainer) protectOnce(job *jobs.Job) error {
	l, spread := r.Members.Layout(), r.Space.Spread()
	wanted := func(at allocator.Address, i segment.Info) bool {
		return r.Members.Layout().Misfit(i.Strength(at, nil), r.Space.Spread())
	}
	if err := r.core.SealHead(func(head allocator.Address, _ bool) bool { return wanted(head, r.Segments.Get(head)) }); err != nil {
		return err
	}
	if err := r.surveyor.CountStale(job); err != nil {
		return err
	}
	job.Restart(0, r.Segments.UsageWhere(nil, func(strength int) bool { return l.Misfit(strength, spread) }).LiveBytes)
	// The metadata comes first: it is small, and all data depends on it.
	if err := r.protectMetadata(job); err != nil {
		return err
	}
	e := evacuation{cleaner: r.Cleaner, wanted: wanted, to: placement{Copies: spread.Wanted}, moved: job.Advance}
	if spread.Least < spread.Wanted {
		e.to.Keep = r.Accounts.Reserves().Floor(space.Writing) // clients come before further copies
	}
	if err := e.run(job); errors.Is(err, syscall.ENOSPC) && !errors.Is(err, errHostFull) && r.core.Writable() == nil {
		return fmt.Errorf("space ran out before everything had %d copies; add a device, or delete snapshots or volumes: %w", spread.Wanted, err)
	} else if err != nil {
		return err
	}
	job.Complete()
	return r.assure(job)
}

// protectMetadata writes again what has too few or too many copies, or has one
// on a device that is behind.
func (r *Drainer) protectMetadata(job *jobs.Job) error {
	l, spread := r.Members.Layout(), r.Space.Spread()
	var behind []members.Member
	var ranges []allocator.Extent
	for _, m := range l.Members {
		if r.Media.State(m.ID) == media.Behind {
			behind, ranges = append(behind, m), append(ranges, allocator.Whole(m.ID))
		}
	}
	err := r.core.Compact(job, func(b *blob.Blob) bool {
		return b.Touches(ranges) || b.Strength(nil) < spread.Wanted || b.Copies() > l.Copies+1
	})
	if errors.Is(err, lsm.ErrNoRoom) {
		err = fault.Newf(syscall.ENOSPC, "the pool is too full to copy its metadata; add a device, or delete snapshots or volumes")
	}
	if err = cmp.Or(err, r.core.RewriteManifest()); err != nil || len(behind) == 0 {
		return err
	}
	return r.markCaughtUp(job, behind)
}

// markCaughtUp clears Behind in the manifest, and only once that is durable makes the
// devices Current. Otherwise the pool could drop another device and rely on one that the
// manifest still lists as behind.
func (r *Drainer) markCaughtUp(job *jobs.Job, behind []members.Member) error {
	err := r.core.ChangeLayout(job, func(l *members.Layout) error {
		for i, m := range l.Members {
			if slices.Contains(behind, m) { // it has not been out again meanwhile
				l.Members[i].Behind = false
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return r.core.ChangeLayout(job, func(l *members.Layout) error {
		for _, m := range l.Members {
			if !m.Behind && r.Media.State(m.ID) == media.Behind {
				r.Media.Promote(m.ID, media.Current)
			}
		}
		return nil
	})
}

// assure makes new data get every copy from now on, if the pool can work that way.
func (r *Drainer) assure(job *jobs.Job) error {
	l, spread := r.Members.Layout(), r.Space.Spread()
	if l.Assured == l.Copies || spread.Wanted < l.Copies || len(spread.Absent) > 0 {
		return nil
	}
	reserves := r.Accounts.Reserves()
	needed := reserves.MetadataBytes + int64(reserves.Floor(space.Trimming))*r.Segments.SegmentBytes()
	for gained := true; r.freeOutside(l.Fences, l.Copies) < needed; {
		var err error
		if !gained {
			return fault.Newf(syscall.ENOSPC, "the pool is too full to give all new data %d copies; add a device, or delete snapshots or volumes", l.Copies)
		}
		if gained, err = r.rebalance(job, l.Copies); !gained && err == nil {
			gained, err = r.CleanOnce(job)
		}
		if err != nil {
			return err
		}
	}
	return r.core.ChangeLayout(job, func(l *members.Layout) error {
		l.Assured = l.Copies
		return nil
	})
}

// protectRetry is how long the background waits after Protect has left something undone.
const protectRetry = 30 * time.Second

// Protection returns work to repeat, which calls Protect when there is need.
func (r *Drainer) Protection() func(context.Context, bool) error {
	var next time.Time
	var tried *members.Layout
	absent := 0
	return func(ctx context.Context, _ bool) (err error) {
		if now := r.Space.Spread(); len(now.Absent) != absent {
			// The log leaves a segment that has lost a copy, if it can do better.
			absent = len(now.Absent)
			err = r.core.SealHead(func(head allocator.Address, _ bool) bool {
				return r.Segments.Get(head).Strength(head, func(id allocator.DeviceID) bool { return !slices.Contains(now.Absent, id) }) < now.Wanted
			})
		}
		if err != nil || tried == r.Members.Layout() && r.Jobs.Now().Before(next) || r.Protecting() || !r.NeedsProtection() {
			return err
		}
		job := r.Jobs.Begin(ctx, "copies", jobs.Ordinary, nil)
		defer job.End()
		err = r.Protect(job)
		if tried = r.Members.Layout(); r.NeedsProtection() {
			next = r.Jobs.Now().Add(protectRetry)
		}
		return err
	}
}
