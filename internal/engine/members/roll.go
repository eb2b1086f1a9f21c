package members

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/media"
)

var errStale = errors.New("a stale copy")

// ErrLeftBehind is the kind of CheckWitness's refusal.
var ErrLeftBehind = fault.Newf(fault.ErrIncomplete, "the pool has gone on without these devices")

// Witness remembers the last roll outside the devices, in the pool directory. With it, a
// device that the pool has gone on without is refused even when it is offered alone, and
// a restored backup of all the devices is recognised as old.
type Witness interface {
	Recall(label.PoolID) label.RollID
	Remember(label.PoolID, label.RollID) error
	// Superseded returns the sequence of a checkpoint that the pool has moved on from, or 0.
	Superseded(label.PoolID) uint64
	Supersede(id label.PoolID, sequence uint64) error
}

func readLabelled(l label.Label, offer Offer) (o labelled, err error) {
	o = labelled{Member: Member{Label: l, Path: offer.Path, Device: offer.Device}, ring: l.ReadRing(offer.Device)}
	o.proposed, o.confirmed, err = l.ReadRolls(offer.Device)
	return o, err
}

// findRoll finds the roll that is in force, and the last checkpoint record on the
// devices that it does not list as out. It fails if the devices have diverged.
func (r *Roster) findRoll() error {
	var holder labelled
	for _, o := range r.offers {
		if o.confirmed.Generation > r.roll.Generation {
			r.roll, holder = o.confirmed, o
		}
	}
	// A proposal may have been confirmed on a device that is not here.
	confirmed := r.roll
	for _, o := range r.offers {
		if _, out := confirmed.Absence(o.Serial); !out && o.proposed.Generation > r.roll.Generation {
			r.roll, holder = o.proposed, o
		}
	}
	for _, o := range r.offers {
		absence, out := r.roll.Absence(o.Serial)
		if out && !o.confirmed.Within(absence.Since) {
			return diverged(holder.Member, o.Member)
		}
		if !out && o.ring.Last.Sequence > r.last.Sequence {
			r.last = o.ring.Last
		}
	}
	return nil
}

func diverged(a, b Member) error {
	return fault.Newf(fault.ErrInvalid, "%s (%s) and %s (%s) have diverged: each was written to without the other, and they cannot be joined; "+
		"decide which to keep, and give only that side to `dedupvol pool import --force`", a.Name, a.Path, b.Name, b.Path)
}

// isStale reports whether a device has missed writes: the roll lists it as out, or it
// lacks the last checkpoint.
func (r *Roster) isStale(o labelled) bool {
	_, out := r.roll.Absence(o.Serial)
	return out || !o.ring.Covers(r.last.Mark)
}

// CheckWitness refuses devices that the pool is known to have gone on without.
func (r *Roster) CheckWitness(w Witness) error {
	if w == nil || w.Recall(r.First().Pool).Within(r.roll.RollID) {
		return nil
	}
	return fault.Newf(ErrLeftBehind, "the pool has been written to without %s, which lacks those writes, and the devices that have them are missing%s; "+
		"to go on from this older state and give them up, run `dedupvol pool import --force`", r.offers[0].Name, r.unusableReasons())
}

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
	for _, confirmed := range []bool{false, true} {
		err := s.media.Each(len(present), func(i int) error { return present[i].WriteRoll(s.media, roll, confirmed) })
		if err = cmp.Or(err, s.media.SyncDevices()); err != nil {
			return err
		}
	}
	if s.witness != nil {
		if err := s.witness.Remember(s.Layout().Members[0].Pool, roll.RollID); err != nil {
			s.logger.Warn("the pool directory cannot note which devices are out", "cause", err)
		}
	}
	return nil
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
	l, err := label.Read(offer.Device)
	if err != nil {
		return Member{}, err
	}
	layout := s.Layout()
	i := slices.IndexFunc(layout.Members, func(m Member) bool { return m.Pool == l.Pool && m.Serial == l.Serial })
	if i < 0 || s.media.State(layout.Members[i].ID) != media.Absent {
		return Member{}, fmt.Errorf("%s is none of the devices that are out: %w", offer.Path, label.ErrNone)
	}
	o, err := readLabelled(layout.Members[i].Label, offer)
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
