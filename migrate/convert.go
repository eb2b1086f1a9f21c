package migrate

import (
	"cmp"
	"syscall"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/redundancy"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
)

// ConvertTo changes how many copies the pool keeps, and returns once all data has that
// many.
func (r *Drainer) ConvertTo(job *jobs.Job, copies int) error {
	// The lock is taken before the setting changes, so that this job makes the copies
	// and reports the progress. Otherwise the background work could start first.
	return r.whileProtecting(job, func() error {
		if err := r.setCopies(job, copies); err != nil {
			return err
		}
		if err := r.protect(job); err != nil {
			return err
		}
		if stuck := r.Log.BytesBelow(r.Space.Spread().Wanted, nil); stuck > 0 && r.Bad.Count() > 0 {
			return fault.Newf(wire.ErrDamaged, "some unreadable blocks could not be copied; `dedupvol scrub` names their owners")
		} else if stuck > 0 {
			return fault.Newf(syscall.ENOSPC, "%v still have fewer copies, for lack of room; add a device, or delete snapshots or volumes", fault.Size(stuck))
		}
		return nil
	})
}

func (r *Drainer) setCopies(job *jobs.Job, copies int) error {
	r.admin.Lock()
	defer r.admin.Unlock()
	l := r.Members.Layout()
	if copies == l.Copies {
		return r.core.Writable()
	}
	if absent := l.Names(func(id allocator.DeviceID) bool { return !r.Media.Writable(id) }); len(absent) > 0 {
		return fault.Newf(fault.ErrBusy, "%s is missing: put it back first, or run `dedupvol device remove %[1]s`", absent[0])
	}
	open := l.OpenByDevice(l.Fences, r.Media.Writable)
	if err := cmp.Or(redundancy.Policy{Copies: copies}.Check(len(open)), r.core.Writable()); err != nil {
		return err
	}
	if copies > l.Copies {
		if err := r.checkFits(job, open, copies); err != nil {
			return err
		}
	}
	return r.core.ChangeLayout(job, func(l *members.Layout) error {
		l.Copies, l.Assured = copies, min(l.Assured, copies)
		return nil
	})
}

// checkFits returns an error unless the pool's content, in that many copies, fits into
// open, the usable bytes by device.
func (r *Drainer) checkFits(job *jobs.Job, open map[allocator.DeviceID]int64, copies int) error {
	if err := cmp.Or(r.core.CatchUp(), r.countAndPurge(job)); err != nil {
		return err
	}
	usage := r.Segments.Usage(0)
	needed := segment.Footprint(usage.LiveBlocks, usage.LiveBytes) + r.Accounts.MetadataBytes()
	if room := r.Accounts.RoomIn(redundancy.Policy{Copies: copies}.Capacity(open)); needed > room {
		return fault.Newf(syscall.ENOSPC, "%d copies do not fit: the pool holds %v, and its devices have room for %v in that many; add a device, or delete snapshots or volumes",
			copies, fault.Size(needed), fault.Size(room))
	}
	return nil
}
