package pool

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"dedupvol/allocator"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
)

// member is a device of the pool.
type member struct {
	label.Label
	path   string
	device device.Device // nil if it is missing
}

// layout is where the pool may put things.
type layout struct {
	members   []member           // by ID
	fences    []allocator.Extent // closed to allocation
	migration *migration         // not yet finished
}

func (l *layout) find(name string) (member, error) {
	i := slices.IndexFunc(l.members, func(m member) bool { return m.Name == name })
	if i < 0 {
		return member{}, fault.Newf(ErrNotFound, "no device %q; the pool has %s", name, strings.Join(l.names(nil), ", "))
	}
	return l.members[i], nil
}

// names returns the devices that wanted accepts, or all.
func (l *layout) names(wanted func(allocator.DeviceID) bool) []string {
	names := []string{}
	for _, m := range l.members {
		if wanted == nil || wanted(m.ID) {
			names = append(names, m.Name)
		}
	}
	return names
}

// openIn returns how much of e no fence covers. The fences must not overlap
// each other.
func openIn(e allocator.Extent, fences []allocator.Extent) int64 {
	bytes := e.Bytes()
	for _, f := range fences {
		if f.Overlaps(e) {
			bytes -= f.Clip(e).Bytes()
		}
	}
	return bytes
}

// currentLayout returns a copy that no later change reaches.
func (p *Pool) currentLayout() layout {
	p.writers.Lock()
	defer p.writers.Unlock()
	return layout{slices.Clone(p.layout.members), slices.Clone(p.layout.fences), p.layout.migration}
}

// changeLayout makes a change durable. No move, merge or checkpoint that began
// under the old layout outlasts it.
func (p *Pool) changeLayout(change func(*layout) error) error {
	defer p.mover.Exclude()()
	p.merging.Lock()
	defer p.merging.Unlock()
	p.checkpoints.Lock()
	defer p.checkpoints.Unlock()
	if err := p.writable(); err != nil {
		return err
	}
	p.writers.Lock()
	err := change(&p.layout)
	if err == nil {
		p.space.SetFences(p.layout.fences)
		p.layout.fences = p.space.Fences()
	}
	p.writers.Unlock()
	if err != nil {
		return err
	}
	return p.checkpointLocked(checkpointPlan{})
}

// Label says which pool a device belongs to.
type Label struct {
	PoolID     string `json:"pool_id"`
	DeviceName string `json:"device_name"`
	SizeBytes  int64  `json:"size_bytes"`
}

// ReadLabel returns a device's label, or ErrNoLabel.
func ReadLabel(d device.Device) (Label, error) {
	l, err := label.Read(d)
	return Label{l.Pool.String(), l.Name, l.SizeBytes}, err
}

// offer is a labelled device that Open was given.
type offer struct {
	member
	ring label.Ring
}

// roster sorts out the devices that Open was given.
type roster struct {
	offers   []offer
	unusable []string // why each of the others is
	last     label.Record
}

func newRoster(members []Member) (*roster, error) {
	r := new(roster)
	for _, m := range members {
		l, err := label.Label{}, m.Err
		if m.Device != nil {
			l, err = label.Read(m.Device)
		}
		if errors.As(err, new(label.NewerError)) {
			return nil, fmt.Errorf("%s: %w", m.Path, err)
		}
		if m.Device == nil || err != nil {
			r.unusable = append(r.unusable, fmt.Sprintf("%s: %v", m.Path, err))
			continue
		}
		for _, o := range r.offers {
			if o.Pool != l.Pool {
				return nil, fault.Newf(ErrInvalid, "%s and %s belong to different pools (%v and %v)", o.path, m.Path, o.Pool, l.Pool)
			}
			if o.Serial == l.Serial {
				return nil, fault.Newf(ErrInvalid, "device %s is given twice, as %s and as %s; leave the copy out", l.Name, o.path, m.Path)
			}
		}
		o := offer{member{l, m.Path, m.Device}, l.ReadRing(m.Device)}
		if o.ring.Last.Sequence > r.last.Sequence {
			r.last = o.ring.Last
		}
		r.offers = append(r.offers, o)
	}
	// A device that was removed may share its ID with a later one.
	slices.SortStableFunc(r.offers, func(a, b offer) int { return int(a.ring.Mark.Sequence - b.ring.Mark.Sequence) })
	if len(r.offers) == 0 {
		return nil, fault.Newf(ErrNoLabel, "no device of a pool was found%s", r.excuses())
	}
	for _, o := range r.offers {
		// Falling back to the record before the last would misread the pool.
		if o.ring.Unreadable != nil && o.ring.Mark.Sequence > r.last.Sequence {
			return nil, fmt.Errorf("%s: cannot read the checkpoint records: %w", o.path, o.ring.Unreadable)
		}
	}
	if r.last.Sequence == 0 {
		return nil, fault.Newf(ErrDamaged, "%s has a label but no checkpoint: the pool was never finished, or both ends of its devices are damaged%s",
			r.offers[0].path, r.excuses())
	}
	return r, nil
}

func (r *roster) excuses() string {
	if len(r.unusable) == 0 {
		return ""
	}
	return " (" + strings.Join(r.unusable, "; ") + ")"
}

// match finds the device that the manifest lists as l, and says what is wrong
// with it. A truncated one is returned with its error.
func (r *roster) match(l label.Label) (offer, error) {
	missing := offer{member: member{Label: l}}
	i := slices.IndexFunc(r.offers, func(o offer) bool { return o.Serial == l.Serial })
	if i < 0 {
		return missing, fault.Newf(ErrNotFound, "device %s is missing%s", l.Name, r.excuses())
	}
	o := r.offers[i]
	o.Label = l
	size, err := o.device.Size()
	switch {
	case err != nil:
		return missing, fmt.Errorf("device %s: %w", l.Name, err)
	case !o.ring.Covers(r.last.Mark):
		return missing, fault.Newf(ErrInvalid, "device %s at %s is a stale copy: it stops at checkpoint %d, and the pool is at %d",
			l.Name, o.path, o.ring.Mark.Sequence, r.last.Sequence)
	case size < l.SizeBytes:
		return o, fault.Newf(ErrInvalid, "device %s at %s is truncated: it has %d bytes of %d", l.Name, o.path, size, l.SizeBytes)
	}
	return o, nil
}

// blame explains a manifest that cannot be read by the devices it lies on, if it can.
func (r *roster) blame(cause error) error {
	var faults error
	for _, l := range r.last.Holders {
		_, err := r.match(l)
		faults = errors.Join(faults, err)
	}
	if faults != nil {
		return fmt.Errorf("%w; the pool's manifest is there, so nothing can be read without it: put it back, or give every device with `dedupvol pool import`", faults)
	}
	return fmt.Errorf("cannot read the manifest%s: %w", r.excuses(), cause)
}
