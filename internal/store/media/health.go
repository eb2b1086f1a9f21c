package media

import (
	"errors"
	"fmt"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/store/device"
)

// State says how far a device can be relied on.
type State uint8

// The states, from the least to the most.
const (
	Absent    State = iota // missing, or lost
	Returning              // it has missed writes, and is only read
	Behind                 // it takes writes again, but some of its metadata may be old
	Current

	deciding // it has failed, and whether the pool can do without it is being decided
)

// Guard decides whether the pool can do without a device.
type Guard interface {
	// CanLose reports whether the other devices have all that this one has.
	CanLose(allocator.DeviceID) bool
	// Lost is told of a device that has become Absent. It must not wait.
	Lost(allocator.DeviceID, error)
	// Record makes durable, on the others, which devices take no writes.
	Record() error
}

// State never waits. A device about which lose is still deciding counts as Returning.
func (s *Set) State(id allocator.DeviceID) State {
	m := s.member(id)
	if m == nil {
		return Absent
	}
	if state := State(m.state.Load()); state != deciding {
		return state
	}
	return Returning
}

// Writable reports whether a device takes writes, once that has been decided.
func (s *Set) Writable(id allocator.DeviceID) bool {
	m := s.member(id)
	return m != nil && s.settled(m) >= Behind
}

// settled returns m's state. If lose is deciding about m, it waits for the decision.
func (s *Set) settled(m *member) State {
	if state := State(m.state.Load()); state != deciding {
		return state
	}
	s.judging.Lock()
	defer s.judging.Unlock()
	return State(m.state.Load())
}

// Promote changes the state of a device, unless it has been lost meanwhile.
func (s *Set) Promote(id allocator.DeviceID, state State) {
	s.judging.Lock()
	defer s.judging.Unlock()
	if m := s.member(id); m != nil && State(m.state.Load()) != Absent {
		m.state.Store(uint32(state))
	}
}

// RecordSoon makes the next Sync call the Guard's Record.
func (s *Set) RecordSoon() { s.changes.Add(1) }

// lose takes a device out if the pool can do without it, and reports whether it is out.
//
// A write to the device does not count as done until this has been decided. So data
// that went to it alone either makes the Guard keep the device, or fails to be written.
func (s *Set) lose(m *member, cause error) bool {
	if s.Guard == nil || errors.Is(cause, device.ErrInUse) || s.Err() != nil {
		return false
	}
	s.judging.Lock()
	defer s.judging.Unlock()
	before := State(m.state.Load())
	if before == Absent {
		return true
	}
	if m.state.Store(uint32(deciding)); !s.Guard.CanLose(m.id) {
		m.state.Store(uint32(before))
		return false
	}
	s.changes.Add(1)
	m.health.update(func(h *health) { h.lost = cause })
	m.state.Store(uint32(Absent))
	s.Guard.Lost(m.id, cause)
	if remote, ok := m.Device.(interruptible); ok {
		remote.Abort()
	}
	return true
}

// interruptible is a device that knows how long it has been waiting for its
// store, and can be made to give up.
type interruptible interface {
	Stalled() time.Duration
	Abort()
}

func (m *member) stalled() time.Duration {
	if d, ok := m.Device.(interruptible); ok && State(m.state.Load()) != Absent {
		return d.Stalled()
	}
	return 0
}

// Stalled returns the longest that any device has been without an answer.
func (s *Set) Stalled() (longest time.Duration) {
	for _, m := range s.all() {
		if m != nil {
			longest = max(longest, m.stalled())
		}
	}
	return longest
}

// StalledOn is Stalled for one device.
func (s *Set) StalledOn(id allocator.DeviceID) time.Duration {
	if m := s.member(id); m != nil {
		return m.stalled()
	}
	return 0
}

// AwaitStalled returns once each stalled device has answered or has been taken out. It
// fails if one stays out of reach. It writes nothing, so that failure does no harm.
func (s *Set) AwaitStalled() error {
	for _, m := range s.all() {
		if m == nil || m.stalled() == 0 {
			continue
		}
		err := s.ReadAt(make([]byte, allocator.PageBytes), allocator.At(m.id, 0))
		if errors.Is(err, device.ErrUnreachable) && s.settled(m) != Absent {
			return err
		}
	}
	return nil
}

// LoseStalled takes out the devices that have kept silent for so long, if the
// pool can do without them. The calls that wait for them then go on.
func (s *Set) LoseStalled(limit time.Duration) {
	for _, m := range s.all() {
		if m != nil && m.stalled() > limit {
			if s.lose(m, fmt.Errorf("it has not answered for %v", limit)) {
				s.count(m.health, Errors{Write: 1})
			}
		}
	}
}

// Close closes a device, unless that has been done. The errors of one that is
// lost are of no interest.
func (s *Set) Close(id allocator.DeviceID) (err error) {
	if m := s.member(id); m != nil {
		if m.closed.Do(func() { err = m.Close() }); State(m.state.Load()) == Absent {
			return nil
		}
	}
	return err
}
