// Package copies keeps as many copies of everything as the pool wants. It chooses the
// segments that have too few or too many, and the mover writes them again.
//
// Invariants:
//   - The segment table records what is done, so the work resumes after a crash.
//   - A device that came back counts as current only once the manifest durably says so.
//   - New data is promised every copy only once the reserves fit in that many.
package copies

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/engine/cleaner"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/mover"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/redundancy"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
)

// Env is all that the protector may touch.
type Env struct {
	Mover   *mover.Mover
	Cleaner *cleaner.Cleaner
	Core    interface {
		CatchUp() error
		SealHead(wanted func(head allocator.Address, hasBlocks bool) bool) error
		ChangeLayout(*jobs.Job, func(*members.Layout) error) error
		RewriteManifest() error
	}
	Tables interface {
		Compact(context.Context, func(*blob.Blob) bool) error
	}
	Admin    *sync.Mutex // one change to the devices, the copies or the migration at a time
	Surveyor *space.Surveyor
	Media    *media.Set
	Space    *allocator.Allocator
	Blobs    *blob.Store
	Segments *segment.Table
	Bad      *segment.BadBlocks
	Log      *segment.Log
	Members  *members.Set
	Accounts *space.Accounts
	Jobs     *jobs.Scheduler
	Writable func() error
}

// Protector makes and drops copies. It is safe for concurrent use.
type Protector struct {
	env        Env
	protecting chan struct{} // a lock that can be waited for with a context
}

// New returns a Protector.
func New(env Env) *Protector { return &Protector{env, make(chan struct{}, 1)} }

// needsProtection reports whether Protect has anything to do.
func (p *Protector) needsProtection() bool {
	l, spread := p.env.Members.Layout(), p.env.Space.Spread()
	return p.env.Segments.UsageWhere(nil, func(strength int) bool { return l.Misfit(strength, spread) }).Segments > 0 ||
		l.Assured < l.Copies && spread.Wanted == l.Copies && len(spread.Absent) == 0 ||
		slices.ContainsFunc(l.Members, func(m members.Member) bool { return p.env.Media.State(m.ID) == media.Behind }) ||
		spread.Wanted > 1 && p.env.Blobs.BytesBelow(spread.Wanted, nil) > 0
}

// Protect gives all data and metadata as many copies as the pool wants and has
// devices for, and catches up the devices that have come back. What it has done
// is in the segment table, so it resumes.
func (p *Protector) Protect(job *jobs.Job) error {
	return p.protect(job, func() error { return nil })
}

// Protecting reports whether copies are being made or dropped.
func (p *Protector) Protecting() bool { return len(p.protecting) > 0 }

// protect calls first, and then makes the copies. It takes several rounds, since data that
// is written during one gets fewer copies if space is short.
func (p *Protector) protect(job *jobs.Job, first func() error) error {
	select {
	case p.protecting <- struct{}{}:
		defer func() { <-p.protecting }()
	case <-job.Done():
		return job.Err()
	}
	const rounds = 3
	err := first()
	for n := 0; n < rounds && err == nil && p.needsProtection(); n++ {
		err = p.protectOnce(job)
	}
	return err
}

func (p *Protector) protectOnce(job *jobs.Job) error {
	l, spread := p.env.Members.Layout(), p.env.Space.Spread()
	wanted := func(at allocator.Address, i segment.Info) bool {
		return p.env.Members.Layout().Misfit(i.Strength(at, nil), p.env.Space.Spread())
	}
	if err := p.env.Core.SealHead(func(head allocator.Address, _ bool) bool { return wanted(head, p.env.Segments.Get(head)) }); err != nil {
		return err
	}
	if err := p.env.Surveyor.CountStale(job); err != nil {
		return err
	}
	job.Restart(0, p.env.Segments.UsageWhere(nil, func(strength int) bool { return l.Misfit(strength, spread) }).LiveBytes)
	// The metadata comes first: it is small, and all data depends on it.
	if err := p.protectMetadata(job); err != nil {
		return err
	}
	e := mover.Evacuation{Wanted: wanted, To: mover.Destination{Copies: spread.Wanted}, Moved: job.Advance}
	if spread.Least < spread.Wanted {
		e.To.Keep = p.env.Accounts.Reserves().Floor(space.Writing) // clients come before further copies
	}
	if _, err := p.env.Mover.Evacuate(job, p.env.Cleaner, e); p.env.Mover.PoolIsFull(err) {
		return fmt.Errorf("space ran out before everything had %d copies; add a device, or delete snapshots or volumes: %w", spread.Wanted, err)
	} else if err != nil {
		return err
	}
	job.Complete()
	return p.assure(job)
}

// protectMetadata writes again what has too few or too many copies, or has one
// on a device that is behind.
func (p *Protector) protectMetadata(job *jobs.Job) error {
	l, spread := p.env.Members.Layout(), p.env.Space.Spread()
	var behind []members.Member
	var ranges []allocator.Extent
	for _, m := range l.Members {
		if p.env.Media.State(m.ID) == media.Behind {
			behind, ranges = append(behind, m), append(ranges, allocator.Whole(m.ID))
		}
	}
	err := p.env.Tables.Compact(job, func(b *blob.Blob) bool {
		return b.Touches(ranges) || b.Strength(nil) < spread.Wanted || b.Copies() > l.Copies+1
	})
	if errors.Is(err, lsm.ErrNoRoom) {
		err = fault.Newf(syscall.ENOSPC, "the pool is too full to copy its metadata; add a device, or delete snapshots or volumes")
	}
	if err = cmp.Or(err, p.env.Core.RewriteManifest()); err != nil || len(behind) == 0 {
		return err
	}
	return p.markCaughtUp(job, behind)
}

// markCaughtUp clears Behind in the manifest, and only once that is durable makes the
// devices Current. Otherwise the pool could drop another device and rely on one that the
// manifest still lists as behind.
func (p *Protector) markCaughtUp(job *jobs.Job, behind []members.Member) error {
	err := p.env.Core.ChangeLayout(job, func(l *members.Layout) error {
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
	return p.env.Core.ChangeLayout(job, func(l *members.Layout) error {
		for _, m := range l.Members {
			if !m.Behind && p.env.Media.State(m.ID) == media.Behind {
				p.env.Media.Promote(m.ID, media.Current)
			}
		}
		return nil
	})
}

// assure makes new data get every copy from now on, once the reserves fit in that many copies.
func (p *Protector) assure(job *jobs.Job) error {
	l, spread := p.env.Members.Layout(), p.env.Space.Spread()
	if l.Assured == l.Copies || spread.Wanted < l.Copies || len(spread.Absent) > 0 {
		return nil
	}
	_, missing, err := p.env.Cleaner.FitReserves(l.Fences, l.Copies, func() (bool, error) {
		if gained, err := p.env.Cleaner.Rebalance(job, l.Copies); gained || err != nil {
			return gained, err
		}
		return p.env.Cleaner.CleanOnce(job, nil)
	})
	if err != nil || missing > 0 {
		return cmp.Or(err, fault.Newf(syscall.ENOSPC, "the pool is too full to give all new data %d copies; add a device, or delete snapshots or volumes", l.Copies))
	}
	return p.env.Core.ChangeLayout(job, func(l *members.Layout) error {
		l.Assured = l.Copies
		return nil
	})
}

// protectRetry is how long the background waits after Protect has left something undone.
const protectRetry = 30 * time.Second

// Protection returns work to repeat, which calls Protect when there is need.
func (p *Protector) Protection() func(context.Context, bool) error {
	var next time.Time
	var tried *members.Layout
	absent := 0
	return func(ctx context.Context, _ bool) (err error) {
		if now := p.env.Space.Spread(); len(now.Absent) != absent {
			// The log leaves a segment that has lost a copy, if it can do better.
			absent = len(now.Absent)
			err = p.env.Core.SealHead(func(head allocator.Address, _ bool) bool {
				return p.env.Segments.Get(head).Strength(head, func(id allocator.DeviceID) bool { return !slices.Contains(now.Absent, id) }) < now.Wanted
			})
		}
		if err != nil || tried == p.env.Members.Layout() && p.env.Jobs.Now().Before(next) || p.Protecting() || !p.needsProtection() {
			return err
		}
		job := p.env.Jobs.Begin(ctx, "copies", jobs.Ordinary, nil)
		defer job.End()
		err = p.Protect(job)
		if tried = p.env.Members.Layout(); p.needsProtection() {
			next = p.env.Jobs.Now().Add(protectRetry)
		}
		return err
	}
}

// ConvertTo changes how many copies the pool keeps, and returns once all data has that
// many.
func (p *Protector) ConvertTo(job *jobs.Job, copies int) error {
	// The lock is taken before the setting changes, so that this job makes the copies
	// and reports the progress. Otherwise the background work could start first.
	if err := p.protect(job, func() error { return p.setCopies(job, copies) }); err != nil {
		return err
	}
	if stuck := p.env.Log.BytesBelow(p.env.Space.Spread().Wanted, nil); stuck > 0 && p.env.Bad.Count() > 0 {
		return fault.Newf(wire.ErrDamaged, "some unreadable blocks could not be copied; `dedupvol scrub` names their owners")
	} else if stuck > 0 {
		return fault.Newf(syscall.ENOSPC, "%v still have fewer copies, for lack of room; add a device, or delete snapshots or volumes", fault.Size(stuck))
	}
	return nil
}

func (p *Protector) setCopies(job *jobs.Job, copies int) error {
	p.env.Admin.Lock()
	defer p.env.Admin.Unlock()
	l := p.env.Members.Layout()
	if copies == l.Copies {
		return p.env.Writable()
	}
	if absent := l.Names(func(id allocator.DeviceID) bool { return !p.env.Media.Writable(id) }); len(absent) > 0 {
		return fault.Newf(fault.ErrBusy, "%s is missing: put it back first, or run `dedupvol device remove %[1]s`", absent[0])
	}
	open := l.OpenByDevice(l.Fences, p.env.Media.Writable)
	if err := cmp.Or(redundancy.Policy{Copies: copies}.Check(len(open)), p.env.Writable()); err != nil {
		return err
	}
	if copies > l.Copies {
		if err := p.checkFits(job, open, copies); err != nil {
			return err
		}
	}
	return p.env.Core.ChangeLayout(job, func(l *members.Layout) error {
		l.Copies, l.Assured = copies, min(l.Assured, copies)
		return nil
	})
}

// checkFits returns an error unless the pool's content, in that many copies, fits into
// open, the usable bytes by device.
func (p *Protector) checkFits(job *jobs.Job, open map[allocator.DeviceID]int64, copies int) error {
	if err := cmp.Or(p.env.Core.CatchUp(), p.env.Cleaner.CountAndPurge(job)); err != nil {
		return err
	}
	usage := p.env.Segments.Usage(0)
	needed := segment.Footprint(usage.LiveBlocks, usage.LiveBytes) + p.env.Accounts.MetadataBytes()
	if room := p.env.Accounts.RoomIn(redundancy.Policy{Copies: copies}.Capacity(open)); needed > room {
		return fault.Newf(syscall.ENOSPC, "%d copies do not fit: the pool holds %v, and its devices have room for %v in that many; add a device, or delete snapshots or volumes",
			copies, fault.Size(needed), fault.Size(room))
	}
	return nil
}
