package media

import (
	"time"

	"dedupvol/allocator"
)

// fastStallLimit is how long a fast device may owe an answer before reads go to slow ones.
const fastStallLimit = 100 * time.Millisecond

// SetClass says what kind a device is. The Set remembers that while the device is out.
func (s *Set) SetClass(id allocator.DeviceID, class allocator.Class) {
	s.healthOf(id).seeks.Store(class == allocator.SlowClass)
}

// IsFast reports whether a device is of the fast class, also if it is out.
func (s *Set) IsFast(id allocator.DeviceID) bool { return !s.healthOf(id).seeks.Load() }

// Seeks reports whether any of some places is on a device of the slow class.
func (s *Set) Seeks(places []allocator.Address) bool {
	for _, at := range places {
		if m := s.member(at.Device()); m != nil && m.seeks() {
			return true
		}
	}
	return false
}

func (m *member) seeks() bool { return m.health.seeks.Load() }

// hasFastCopy reports whether one of some places is on a fast device that answers as it should.
func (s *Set) hasFastCopy(places []allocator.Address) bool {
	for _, at := range places {
		if m, err := s.find(at); err == nil && !m.seeks() && !m.health.avoided.Load() && m.stalled() < fastStallLimit {
			return true
		}
	}
	return false
}
