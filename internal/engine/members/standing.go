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
