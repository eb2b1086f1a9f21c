package members

import (
	"slices"

	"dedupvol/internal/store/media"
)

// HasUnrecordedAbsence reports whether a device is missing that the roll does not list.
func (s *Set) HasUnrecordedAbsence() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.ContainsFunc(s.Layout().Members, func(m Member) bool {
		_, out := s.roll.Absence(m.Serial)
		return !out && s.media.State(m.ID) == media.Absent
	})
}

// IsOut reports whether the roll lists a device as out.
func (r *Roster) IsOut(serial uint64) bool {
	_, out := r.roll.Absence(serial)
	return out
}

// IsOldCopy reports whether an offered device is older than the one that the pool last wrote
// to, as a backup or a snapshot of that one is. reached is a checkpoint that the real device
// is known to have had.
func (r *Roster) IsOldCopy(serial, reached uint64, w Witness) bool {
	i := slices.IndexFunc(r.offers, func(o labelled) bool { return o.Serial == serial })
	if i < 0 || r.offers[i].ring.Mark.Sequence < reached {
		return true
	}
	o := r.offers[i]
	if absence, out := r.roll.Absence(serial); out {
		return o.ring.Last.Age < absence.Age
	}
	return r.isStale(o) || r.last.Sequence <= w.Superseded(o.Pool)
}

// Sequence returns that of the last checkpoint that was begun. It belongs to whoever takes
// the checkpoints.
func (s *Set) Sequence() uint64 { return s.mark.Sequence }
