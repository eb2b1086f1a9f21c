package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/label"
)

// AddDevice makes a device part of the pool, which then owns it. The empty
// name becomes the next of dev1, dev2 and so on.
func (p *Pool) AddDevice(given Member, name string) (DeviceInfo, error) {
	p.admin.Lock()
	defer p.admin.Unlock()
	l := p.currentLayout()
	m := member{label.Label{Pool: l.members[0].Pool, Serial: p.options.random(), ID: 1, Name: name, SegmentBytes: p.segments.SegmentBytes()}, given.Path, given.Device}
	for m.ID <= allocator.MaxDevice && slices.ContainsFunc(l.members, func(o member) bool { return o.ID == m.ID }) {
		m.ID++
	}
	if name == "" {
		highest := 0
		for _, o := range l.members {
			var n int
			if _, err := fmt.Sscanf(o.Name, "dev%d", &n); err == nil {
				highest = max(highest, n)
			}
		}
		m.Name = fmt.Sprintf("dev%d", highest+1)
	}
	var err error
	if _, missing := l.find(m.Name); missing == nil {
		err = fault.Newf(ErrExists, "the pool already has a device %q", m.Name)
	} else if m.ID > allocator.MaxDevice {
		err = fault.Newf(ErrInvalid, "a pool has at most %d devices", allocator.MaxDevice)
	} else {
		m.SizeBytes, err = m.device.Size()
	}
	if err = cmp.Or(err, CheckName(m.Name), checkDeviceSize(m.path, m.SizeBytes, m.SegmentBytes), p.writable()); err != nil {
		return DeviceInfo{}, err
	}
	if err := m.format(); err != nil {
		return DeviceInfo{}, err
	}
	err = p.changeLayout(func(l *layout) error {
		l.members = append(l.members, m)
		slices.SortFunc(l.members, func(a, b member) int { return cmp.Compare(a.ID, b.ID) })
		p.media.Attach(m.ID, m.Name, m.device)
		return nil
	})
	if err != nil {
		return DeviceInfo{}, err
	}
	return p.deviceInfo(&l, m), p.grow(m.Usable())
}

// grow hands out space that a durable manifest already knows of. The manifest
// is written again, so that its two copies can lie on different devices.
func (p *Pool) grow(e allocator.Extent) error {
	p.checkpoints.Lock()
	defer p.checkpoints.Unlock()
	if e.Start < e.End {
		p.space.Free(e)
	}
	p.stored.rewrite = true
	return p.checkpointLocked(checkpointPlan{})
}

// without returns fences less all that lies in e.
func without(fences []allocator.Extent, e allocator.Extent) (rest []allocator.Extent) {
	for _, f := range fences {
		if f.Start < e.Start {
			rest = append(rest, allocator.Extent{Start: f.Start, End: min(f.End, e.Start)})
		}
		if f.End > e.End {
			rest = append(rest, allocator.Extent{Start: max(f.Start, e.End), End: f.End})
		}
	}
	return rest
}

// ReopenDevice lets the pool use again what was drained of a device.
func (p *Pool) ReopenDevice(name string) error {
	p.admin.Lock()
	defer p.admin.Unlock()
	return p.changeLayout(func(l *layout) error {
		m, err := l.find(name)
		if err != nil {
			return err
		}
		if l.migration != nil {
			return errMigrating
		}
		l.fences = without(l.fences, allocator.Whole(m.ID))
		return nil
	})
}

// drainThen empties a range of a device and calls finish, with admin held.
func (p *Pool) drainThen(ctx context.Context, name string, r *Range, progress Progress, finish func() error) (MigrationStatus, error) {
	d, err := p.startMigration(ctx, Migration{From: []string{name}, Range: r})
	if err != nil {
		return p.describe(nil), err
	}
	status, err := p.waitDrain(ctx, d, progress)
	if err != nil {
		return status, err
	}
	p.admin.Lock()
	defer p.admin.Unlock()
	return status, finish()
}

// takeBack takes a drained range from the allocator for good.
func (p *Pool) takeBack(l *layout, m member, e allocator.Extent) error {
	if l.migration != nil {
		return errMigrating
	}
	if e.Start < e.End && p.space.ClaimSegments(e) != nil {
		return fault.Newf(ErrBusy, "%s was reopened and is in use again; repeat the command", m.Name)
	}
	return nil
}

// RemoveDevice drains a device if need be, detaches it, wipes its label and
// closes it.
func (p *Pool) RemoveDevice(ctx context.Context, name string, progress Progress) (MigrationStatus, error) {
	l := p.currentLayout()
	if _, err := l.find(name); err == nil && len(l.members) == 1 {
		return p.describe(nil), fault.Newf(ErrInvalid, "%s is the pool's only device; add another first", name)
	}
	return p.drainThen(ctx, name, nil, progress, func() error {
		var m member
		if err := p.changeLayout(func(l *layout) (err error) {
			if m, err = l.find(name); err == nil {
				err = p.takeBack(l, m, m.Usable())
			}
			if err == nil {
				l.members = slices.DeleteFunc(l.members, func(o member) bool { return o.ID == m.ID })
				l.fences = without(l.fences, allocator.Whole(m.ID))
			}
			return err
		}); err != nil {
			return err
		}
		p.media.Detach(m.ID)
		if err := errors.Join(m.Wipe(m.device), m.device.Close()); err != nil {
			p.logger.Warn("a removed device may still carry its label", "device", name, "cause", err)
		}
		return nil
	})
}

// ResizeDevice grows a device, or shrinks it by draining its tail. A file's
// length follows.
//
// The manifest says how large a device is, and never more than it has: a
// device grows before the checkpoint and is cut after it.
func (p *Pool) ResizeDevice(ctx context.Context, name string, size int64, progress Progress) (MigrationStatus, error) {
	l := p.currentLayout()
	before, err := l.find(name)
	if err = cmp.Or(err, checkDeviceSize(fmt.Sprintf("%s at that size", name), size, p.segments.SegmentBytes()), p.writable()); err != nil || size == before.SizeBytes {
		return p.describe(nil), err
	}
	after := before
	after.SizeBytes = size
	relabel := func(check func(*layout) error) error {
		return p.changeLayout(func(l *layout) error {
			i := slices.IndexFunc(l.members, func(m member) bool { return m.Label == before.Label })
			if i < 0 {
				return fault.Newf(ErrBusy, "%s changed meanwhile; repeat the command", name)
			}
			if err := check(l); err != nil {
				return err
			}
			l.members[i] = after
			return nil
		})
	}
	if size > before.SizeBytes {
		p.admin.Lock()
		defer p.admin.Unlock()
		if l := p.currentLayout(); !slices.ContainsFunc(l.members, func(m member) bool { return m.Label == before.Label }) {
			return p.describe(nil), fault.Newf(ErrBusy, "%s changed meanwhile; repeat the command", name)
		}
		if err := after.device.Resize(size); err != nil {
			return p.describe(nil), err
		}
		if err := relabel(func(*layout) error { return nil }); err != nil {
			return p.describe(nil), err
		}
		return p.describe(nil), cmp.Or(after.Write(after.device), p.grow(allocator.Extent{Start: before.Usable().End, End: after.Usable().End}))
	}
	tail := allocator.Extent{Start: after.Usable().End, End: before.Usable().End}
	return p.drainThen(ctx, name, &Range{Start: tail.Start.Offset()}, progress, func() error {
		if err := relabel(func(l *layout) error {
			err := p.takeBack(l, before, tail)
			if err == nil {
				l.fences = without(l.fences, allocator.Extent{Start: tail.Start, End: allocator.Whole(before.ID).End})
			}
			return err
		}); err != nil {
			return err
		}
		if err := after.Write(after.device); err != nil {
			return err
		}
		return after.device.Resize(size)
	})
}
