package migrate

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"dedupvol/allocator"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/label"
)

// AddDevice makes a device part of the pool, which then owns it. The empty
// name becomes the next of dev1, dev2 and so on.
func (r *Drainer) AddDevice(job *jobs.Job, given members.Offer, name string) (members.Member, error) {
	r.env.Admin.Lock()
	defer r.env.Admin.Unlock()
	l := r.env.Members.Layout()
	m := members.Member{Label: label.Label{Pool: l.Members[0].Pool, Serial: r.env.Random(), ID: 1, Name: name, SegmentBytes: r.env.Segments.SegmentBytes()}, Path: given.Path, Device: given.Device, Class: given.Class}
	m.Label = m.UnlockedBy(l.Members[0].Keys)
	for m.ID <= allocator.MaxDevice && slices.ContainsFunc(l.Members, func(o members.Member) bool { return o.ID == m.ID }) {
		m.ID++
	}
	if name == "" {
		highest := 0
		for _, o := range l.Members {
			var n int
			if _, err := fmt.Sscanf(o.Name, "dev%d", &n); err == nil {
				highest = max(highest, n)
			}
		}
		m.Name = fmt.Sprintf("dev%d", highest+1)
	}
	var err error
	if _, missing := l.Find(m.Name); missing == nil {
		err = fault.Newf(fault.ErrExists, "the pool already has a device %q", m.Name)
	} else if m.ID > allocator.MaxDevice {
		err = fault.Newf(fault.ErrInvalid, "a pool has at most %d devices", allocator.MaxDevice)
	} else {
		m.SizeBytes, err = m.Device.Size()
	}
	if err = cmp.Or(err, catalog.CheckName(m.Name), members.CheckSize(m.Path, m.SizeBytes, m.SegmentBytes), r.env.Writable()); err != nil {
		return m, err
	}
	if err := m.Format(); err != nil {
		return m, err
	}
	return m, r.env.Core.ChangeLayout(job, func(l *members.Layout) error {
		l.Members = append(l.Members, m)
		slices.SortFunc(l.Members, func(a, b members.Member) int { return cmp.Compare(a.ID, b.ID) })
		r.env.Media.Attach(m.ID, m.Name, m.Device)
		return nil
	})
}

// ReopenDevice lets the pool use again what was drained of a device.
func (r *Drainer) ReopenDevice(job *jobs.Job, name string) error {
	r.env.Admin.Lock()
	defer r.env.Admin.Unlock()
	return r.env.Core.ChangeLayout(job, func(l *members.Layout) error {
		m, err := l.Find(name)
		if err != nil {
			return err
		}
		if !r.env.Media.Writable(m.ID) {
			return fault.Newf(fault.ErrBusy, "%s is missing, so it cannot take data: first take it back with `dedupvol device online %[1]s [PATH]`", name)
		}
		if l.Migration != nil {
			return errMigrating
		}
		l.Fences = members.Without(l.Fences, allocator.Whole(m.ID))
		return nil
	})
}

// drainThen empties a range of some devices and calls finish, with Admin held.
func (r *Drainer) drainThen(job *jobs.Job, names []string, part *members.Range, progress jobs.Progress, finish func() error) (MigrationStatus, error) {
	d, err := r.startMigration(job, Migration{From: names, Range: part})
	if err != nil {
		return r.describe(nil), err
	}
	status, err := r.wait(job, d, progress)
	if err != nil {
		return status, err
	}
	r.env.Admin.Lock()
	defer r.env.Admin.Unlock()
	return status, finish()
}

// retireRange removes a drained range from the allocator's free space, so that it is never
// handed out again. It fails if any of the range is in use.
func (r *Drainer) retireRange(l *members.Layout, m members.Member, e allocator.Extent) error {
	if l.Migration != nil {
		return errMigrating
	}
	if e.Start < e.End && r.env.Space.ClaimSegments(e) != nil {
		return fault.Newf(fault.ErrBusy, "%s was reopened and is in use again; repeat the command", m.Name)
	}
	return nil
}

// RemoveDevices drains some devices if need be, detaches them, wipes their labels
// and closes them. One that is missing is forgotten.
func (r *Drainer) RemoveDevices(job *jobs.Job, names []string, progress jobs.Progress) (MigrationStatus, error) {
	names = slices.Compact(slices.Sorted(slices.Values(names)))
	if all := r.env.Members.Layout().Names(nil); slices.Equal(slices.Sorted(slices.Values(all)), names) {
		what := strings.Join(names, " and ") + " are all the pool's devices"
		if len(names) == 1 {
			what = names[0] + " is the pool's only device"
		}
		return r.describe(nil), fault.Newf(fault.ErrInvalid, "%s; add another first", what)
	}
	rebuilding := len(r.env.Members.Layout().Names(func(id allocator.DeviceID) bool { return !r.env.Media.Writable(id) })) > 0
	status, err := r.drainThen(job, names, nil, progress, func() error {
		for _, name := range names {
			if err := r.detach(job, name); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil || !rebuilding {
		return status, err
	}
	// What was written while too few devices were there has fewer copies, too.
	if err := r.env.Copies.Protect(job); !errors.Is(err, syscall.ENOSPC) { // the status warns of a lack of room
		return status, err
	}
	return status, nil
}

// detach takes a drained device out of the layout, and then wipes its label and closes
// it.
func (r *Drainer) detach(job *jobs.Job, name string) error {
	var m members.Member
	if err := r.env.Core.ChangeLayout(job, func(l *members.Layout) (err error) {
		if m, err = l.Find(name); err == nil {
			err = r.retireRange(l, m, m.Usable())
		}
		if err == nil {
			l.Members = slices.DeleteFunc(l.Members, func(o members.Member) bool { return o.ID == m.ID })
			l.Fences = members.Without(l.Fences, allocator.Whole(m.ID))
		}
		return err
	}); err != nil {
		return err
	}
	var err error
	if r.env.Media.Writable(m.ID) {
		err = m.Wipe(m.Device)
	}
	if err = errors.Join(err, r.env.Media.Close(m.ID)); err != nil {
		r.env.Logger.Warn("a removed device may still carry its label", "device", name, "cause", err)
	}
	r.env.Media.Detach(m.ID)
	return nil
}

// ResizeDevice grows a device, or shrinks it by draining its tail. A file's
// length follows.
//
// The manifest says how large a device is, and never more than it has: a
// device grows before the checkpoint and is cut after it.
func (r *Drainer) ResizeDevice(job *jobs.Job, name string, size int64, progress jobs.Progress) (MigrationStatus, error) {
	l := r.env.Members.Layout()
	before, err := l.Find(name)
	if err == nil && !r.env.Media.Writable(before.ID) {
		err = fault.Newf(fault.ErrBusy, "%s is missing: put it back first", name)
	}
	if err = cmp.Or(err, members.CheckSize(fmt.Sprintf("%s at that size", name), size, r.env.Segments.SegmentBytes()), r.env.Writable()); err != nil || size == before.SizeBytes {
		return r.describe(nil), err
	}
	after := before
	after.SizeBytes = size
	relabel := func(check func(*members.Layout) error) error {
		if err := r.env.Core.ChangeLayout(job, func(l *members.Layout) error {
			i := slices.IndexFunc(l.Members, func(m members.Member) bool { return m.Label == before.Label })
			if i < 0 {
				return fault.Newf(fault.ErrBusy, "%s changed meanwhile; repeat the command", name)
			}
			if err := check(l); err != nil {
				return err
			}
			l.Members[i].Label = after.Label
			return nil
		}); err != nil {
			return err
		}
		return r.env.Media.Use(after.ID, after.Write)
	}
	if size > before.SizeBytes {
		r.env.Admin.Lock()
		defer r.env.Admin.Unlock()
		if l := r.env.Members.Layout(); !slices.ContainsFunc(l.Members, func(m members.Member) bool { return m.Label == before.Label }) {
			return r.describe(nil), fault.Newf(fault.ErrBusy, "%s changed meanwhile; repeat the command", name)
		}
		if err := after.Device.Resize(size); err != nil {
			return r.describe(nil), err
		}
		return r.describe(nil), relabel(func(*members.Layout) error { return nil })
	}
	tail := allocator.Extent{Start: after.Usable().End, End: before.Usable().End}
	return r.drainThen(job, []string{name}, &members.Range{Start: tail.Start.Offset()}, progress, func() error {
		if err := relabel(func(l *members.Layout) error {
			err := r.retireRange(l, before, tail)
			if err == nil {
				l.Fences = members.Without(l.Fences, allocator.Extent{Start: tail.Start, End: allocator.Whole(before.ID).End})
			}
			return err
		}); err != nil {
			return err
		}
		return after.Device.Resize(size)
	})
}
