package members

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/media"
)

// RecordAbsences makes durable which devices take no writes. It is the
// media.Guard's Record.
func (s *Set) RecordAbsences() error {
	all := s.Layout().Members
	writable := make([]bool, len(all))
	for i, m := range all {
		writable[i] = s.media.Writable(m.ID)
	}
	s.mu.Lock()
	last := s.roll
	roll := label.Roll{RollID: label.RollID{Generation: last.Generation + 1, Nonce: s.random()}}
	var present []Member
	for i, m := range all {
		absence, known := last.Absence(m.Serial)
		if !known {
			absence = label.Absence{Serial: m.Serial, Since: last.RollID, Age: s.age}
		}
		if age, returning := s.returning[m.ID]; returning || !writable[i] {
			if returning {
				absence.Age = min(absence.Age, age)
			}
			roll.Absences = append(roll.Absences, absence)
		} else {
			present = append(present, m)
		}
	}
	s.roll = roll
	s.mu.Unlock()
	if len(roll.Absences) > label.MaxAbsences {
		return fmt.Errorf("more than %d devices are out", label.MaxAbsences)
	}
	if err := s.writeRoll(present, roll, false); err != nil {
		return err
	}
	// Until the witness has the roll, a device that is out can still pass for the pool. If the
	// roll were confirmed by then, using that device would make the two sides diverge.
	if s.witness != nil {
		if err := s.witness.Remember(s.Layout().Members[0].Pool, roll.RollID); err != nil {
			return err
		}
	}
	return s.writeRoll(present, roll, true)
}

func (s *Set) writeRoll(to []Member, roll label.Roll, confirmed bool) error {
	err := s.media.Each(len(to), func(i int) error { return to[i].WriteRoll(s.media, roll, confirmed) })
	return cmp.Or(err, s.media.SyncDevices())
}

// HasRoll reports whether the pool has ever gone on without a device.
func (s *Set) HasRoll() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.roll.Generation > 0
}

// HasAbsences reports whether the roll lists any device.
func (s *Set) HasAbsences() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.roll.Absences) > 0
}

// Returning returns the devices that have come back and take no writes yet. With each
// goes an age of the log: it may lack the segments born at that age or later.
func (s *Set) Returning() map[allocator.DeviceID]uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.returning)
}

// Returned ends the absence of a device. It is called once a checkpoint has recorded
// which copies the device lacks. The next sync writes a roll without it.
func (s *Set) Returned(id allocator.DeviceID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.returning, id)
	s.media.RecordSoon()
}

// noteReturn attaches a device that has missed writes as Returning. It is called with mu
// held, or before the Set is shared.
func (s *Set) noteReturn(o labelled) {
	age := o.ring.Last.Age
	if absence, out := s.roll.Absence(o.Serial); out {
		age = min(age, absence.Age)
	}
	s.returning[o.ID] = age
	s.skipTo(o.ring.Mark.Sequence)
	s.media.AttachAs(o.ID, o.Name, o.Device, media.Returning)
}

// Candidates closes the devices that are out, and returns the paths at which they may
// come back: their own, and those that gave no usable device at opening.
func (s *Set) Candidates() (paths []string) {
	l := s.Layout()
	for _, m := range l.Members {
		if s.media.State(m.ID) == media.Absent {
			_ = s.media.Close(m.ID) // it is lost anyway
			paths = append(append(paths, s.unusablePaths...), m.Path)
		}
	}
	slices.Sort(paths)
	return slices.DeleteFunc(slices.Compact(paths), func(path string) bool {
		return path == "" || slices.ContainsFunc(l.Members, func(m Member) bool { return m.Path == path && s.media.State(m.ID) != media.Absent })
	})
}

// Welcome attaches an offered device as Returning, if it is one of those that are out
// and has not diverged. The caller must keep checkpoints from running, and must put the
// returned Member into the layout.
func (s *Set) Welcome(offer Offer) (Member, error) {
	areas := s.preload(offer.Device)
	l, err := label.Read(areas)
	if err != nil {
		return Member{}, err
	}
	layout := s.Layout()
	i := slices.IndexFunc(layout.Members, func(m Member) bool { return m.Pool == l.Pool && m.Serial == l.Serial })
	if i < 0 || s.media.State(layout.Members[i].ID) != media.Absent {
		return Member{}, fmt.Errorf("%s is none of the devices that are out: %w", offer.Path, label.ErrNone)
	}
	o, err := readLabelled(layout.Members[i].Label, offer, areas)
	if size, sizeErr := offer.Device.Size(); err != nil || sizeErr != nil || size < o.SizeBytes {
		return Member{}, cmp.Or(err, sizeErr, fmt.Errorf("%s is truncated", offer.Path))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	since := s.roll.RollID
	if absence, out := s.roll.Absence(o.Serial); out {
		since = absence.Since
	}
	if !o.confirmed.Within(since) {
		present := slices.IndexFunc(layout.Members, func(m Member) bool { return s.media.State(m.ID) >= media.Behind })
		return Member{}, diverged(layout.Members[max(present, 0)], o.Member)
	}
	s.noteReturn(o)
	return o.Member, nil
}
