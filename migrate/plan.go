package migrate

import (
	"cmp"
	"slices"
	"syscall"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/segment"
)

// Migration asks for devices, or a range of one, to be emptied.
type Migration struct {
	From  []string       `json:"from"`
	To    []string       `json:"to"`    // for the data; empty means all others
	Range *members.Range `json:"range"` // widened to whole segments
	// RateBytes limits the bytes moved per second. With 0, the migration
	// runs flat out but gives way to clients.
	RateBytes int64 `json:"rate_bytes"`
}

// resolve turns names into addresses.
func resolve(l *members.Layout, request Migration) (*members.Migration, error) {
	switch {
	case len(request.From) == 0:
		return nil, fault.Newf(fault.ErrInvalid, "name a device to migrate from")
	case request.Range != nil && len(request.From) > 1:
		return nil, fault.Newf(fault.ErrInvalid, "a range goes with one device to migrate from, not %d", len(request.From))
	case request.RateBytes < 0:
		return nil, fault.Newf(fault.ErrInvalid, "the rate cannot be negative")
	}
	m := &members.Migration{Fences: l.Fences, RateBytes: request.RateBytes}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(request.From))) {
		from, err := l.Find(name)
		if err != nil {
			return nil, err
		}
		e := allocator.Whole(from.ID)
		if request.Range != nil {
			if e, err = request.Range.On(from); err != nil {
				return nil, err
			}
			mask := allocator.Address(from.SegmentBytes - 1)
			e = allocator.Extent{Start: e.Start &^ mask, End: (e.End + mask) &^ mask}
		}
		m.Ranges = append(m.Ranges, e)
	}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(request.To))) {
		to, err := l.Find(name)
		if err != nil {
			return nil, err
		}
		if members.OpenIn(to.Usable(), m.AllFences(to.SegmentBytes)) == 0 {
			return nil, fault.Newf(fault.ErrInvalid, "%s cannot receive data: it is being migrated from, or was drained and not reopened", name)
		}
		m.To = append(m.To, to.ID)
	}
	return m, nil
}

// weigh sets m's TotalBytes and RoomBytes, and returns by how many bytes the room falls
// short. Zero or less means that the data fits.
func (r *Drainer) weigh(l *members.Layout, m *members.Migration) (missing int64) {
	size := r.env.Segments.SegmentBytes()
	fences := m.AllFences(size)
	var moving, staying, stayingOnTargets int64
	m.TotalBytes = 0
	for at, info := range r.env.Segments.All() {
		footprint := segment.Footprint(int64(info.LiveBlocks), int64(info.LiveBytes))
		if r.env.Segments.Touches(at, info, m.Ranges) {
			moving, m.TotalBytes = moving+footprint, m.TotalBytes+int64(info.LiveBytes)
		} else {
			staying, stayingOnTargets = staying+footprint, stayingOnTargets+footprint*int64(info.Strength(at, m.IsTarget))
		}
	}
	open := l.OpenByDevice(fences, r.env.Media.Writable)
	room := r.env.Accounts.RoomIn(l.Capacity(open)) - staying - r.env.Accounts.MetadataBytes()
	if len(m.To) > 0 {
		for _, id := range m.To {
			stayingOnTargets += r.env.Blobs.Bytes(id)
		}
		room = min(room, l.OpenBytes(fences, m.IsTarget)/size*(size-2*allocator.PageBytes)-stayingOnTargets)
	}
	m.RoomBytes = max(0, room)
	return moving - room
}

// checkDevicesLeft refuses a migration that would leave too few devices for the
// copies. Draining a device that is already missing is allowed, since it loses no copy.
func (r *Drainer) checkDevicesLeft(l *members.Layout, m *members.Migration) error {
	if absent := l.Names(func(id allocator.DeviceID) bool { return m.IsTarget(id) && !r.env.Media.Writable(id) }); len(absent) > 0 {
		return fault.Newf(fault.ErrInvalid, "%s cannot receive data: it is missing", absent[0])
	}
	left := len(l.OpenByDevice(m.AllFences(r.env.Segments.SegmentBytes()), r.env.Media.Writable))
	if l.Copies > 1 && left < l.Copies && left < r.env.Space.Spread().Devices {
		return fault.Newf(fault.ErrInvalid, "that would leave %d device(s) for %d copies: add a device first, or lower the copies with `dedupvol pool set --copies`", left, l.Copies)
	}
	return nil
}

// plan checks a request and that it fits. It goes by live data: before it
// refuses, it counts again and sheds dead metadata.
func (r *Drainer) plan(job *jobs.Job, request Migration) (*members.Migration, error) {
	l := r.env.Members.Layout()
	m, err := resolve(l, request)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(r.checkDevicesLeft(l, m), r.env.Core.CatchUp()); err != nil {
		return nil, err
	}
	if err := r.env.Surveyor.CountStale(job); err != nil {
		return nil, err
	}
	if r.weigh(l, m) <= 0 {
		return m, nil
	}
	_ = r.env.Tables.Compact(job, nil) // if it fails, the figure is merely higher
	if missing := r.weigh(l, m); missing > 0 {
		return m, fault.Newf(syscall.ENOSPC, "the data does not fit elsewhere: %v are missing (%v to move, room for %v); add a device, or delete snapshots or volumes",
			fault.Size(missing), fault.Size(m.TotalBytes), fault.Size(m.RoomBytes))
	}
	return m, nil
}

// PlanMigration says what a migration would move, and changes nothing.
func (r *Drainer) PlanMigration(job *jobs.Job, request Migration) (MigrationStatus, error) {
	m, err := r.plan(job, request)
	if m == nil {
		return r.describe(nil), err
	}
	status := r.describe(newMigration(m))
	status.State = "planned"
	return status, err
}

// StartMigration records a migration durably and closes its ranges to
// allocation. In a server it also begins to run. Asking for the one that is
// under way joins it.
func (r *Drainer) StartMigration(job *jobs.Job, request Migration) (MigrationStatus, error) {
	d, err := r.startMigration(job, request)
	return r.describe(d), err
}

func (r *Drainer) startMigration(job *jobs.Job, request Migration) (*migration, error) {
	r.env.Admin.Lock()
	defer r.env.Admin.Unlock()
	if l := r.env.Members.Layout(); l.Migration != nil {
		m, err := resolve(l, request)
		if err != nil {
			return nil, err
		}
		if slices.Equal(m.Ranges, l.Migration.Ranges) && slices.Equal(m.To, l.Migration.To) {
			return r.current.Load(), nil
		}
		return nil, errMigrating
	}
	m, err := r.plan(job, request)
	if err != nil {
		return nil, err
	}
	if err := r.makeWay(job, m); err != nil {
		return nil, err
	}
	d := newMigration(m)
	if err := r.env.Core.ChangeLayout(job, func(l *members.Layout) error {
		l.Fences, l.Migration = slices.Concat(l.Fences, m.Ranges), m
		r.current.Store(d)
		return nil
	}); err != nil {
		return nil, err
	}
	r.runner.Raise()
	return d, nil
}

// makeWay cleans until the reserves can be had outside of m's ranges. Without
// that, closing those could leave no room for the next checkpoint.
func (r *Drainer) makeWay(job *jobs.Job, m *members.Migration) error {
	size, reserves := r.env.Segments.SegmentBytes(), r.env.Accounts.Reserves()
	after := r.env.Members.Layout().Copy()
	after.Fences, after.Assured = m.AllFences(size), r.env.Space.Spread().Least
	copies := after.Spread(r.env.Media.Writable).Least
	free, missing, err := r.env.Cleaner.FitReserves(after.Fences, copies, func() (bool, error) { return r.env.Cleaner.CleanOnce(job, m.Ranges) })
	if err != nil || missing <= 0 || free >= reserves.CheckpointBytes+space.LogSegments*size {
		return err
	}
	return fault.Newf(syscall.ENOSPC, "the rest of the pool is too full to work in: %v are missing; add a device, or delete snapshots or volumes", fault.Size(missing))
}

var errMigrating = fault.Newf(fault.ErrBusy, "another migration is under way; see `dedupvol migrate status`, or end it with `dedupvol migrate cancel`")
