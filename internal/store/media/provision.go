package media

import (
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"syscall"

	"dedupvol/allocator"
	"dedupvol/internal/store/device"
)

// provision is what is known of the storage under a sparse device.
type provision struct {
	mu    sync.Mutex // keeps a discard from undoing ReserveAhead unnoticed
	ahead atomic.Pointer[allocator.Extent]
}

// Reserve makes sure that the storage under a sparse device can hold e.
func (s *Set) Reserve(e allocator.Extent) error {
	if m := s.member(e.Start.Device()); m != nil {
		if ahead := m.provision.ahead.Swap(nil); ahead != nil && *ahead == e {
			return nil
		}
	}
	_, err := s.reserve(e)
	return err
}

func (s *Set) reserve(e allocator.Extent) (done bool, err error) {
	return s.change(e.Start.Device(), func(m *member) error {
		err := m.Reserve(e.Start.Offset(), e.Bytes())
		if errors.Is(err, syscall.EDQUOT) {
			return fmt.Errorf("%w: %w", syscall.ENOSPC, err)
		} else if isFull(err) {
			return err
		}
		return ifGone(err)
	})
}

// ifGone is for the outcome of a request that is only advice. A device may refuse that and
// be sound, so only an error that concerns the whole device counts.
func ifGone(err error) error {
	if errors.Is(err, device.ErrUnreachable) || errors.Is(err, device.ErrInUse) {
		return err
	}
	return nil
}

// ReserveAhead does the work of the device's next Reserve, if that turns out to be of e.
// A file system reserves only once all writes to the file have ended, and a client
// should not wait for that. A failure is left for Reserve to meet.
func (s *Set) ReserveAhead(e allocator.Extent) {
	m := s.member(e.Start.Device())
	if m == nil {
		return
	}
	m.provision.mu.Lock()
	defer m.provision.mu.Unlock()
	if done, _ := s.reserve(e); done {
		m.provision.ahead.Store(&e)
	}
}

// Discard gives e back to the storage under its device, unless the device refuses.
func (s *Set) Discard(e allocator.Extent) error {
	if m := s.member(e.Start.Device()); m != nil {
		s.catchUpOn(m, e)
	}
	_, err := s.change(e.Start.Device(), func(m *member) error {
		m.provision.mu.Lock()
		defer m.provision.mu.Unlock()
		m.provision.ahead.Store(nil)
		// Other requests may have to wait behind it, which must not make the device look slow.
		m.queue.bytes.Add(e.Bytes())
		defer m.queue.bytes.Add(-e.Bytes())
		err := m.Discard(e.Start.Offset(), e.Bytes())
		if err != nil {
			s.DiscardsRefused.Add(1)
		}
		return ifGone(err)
	})
	return err
}

// HostFreeBytes returns the least free space of the file systems that devices are files in,
// or the greatest number if there is none. allFiles says that there is no other kind of device.
func (s *Set) HostFreeBytes() (least int64, allFiles bool) {
	least, allFiles = math.MaxInt64, true
	for _, m := range s.all() {
		if m == nil || State(m.state.Load()) == Absent {
			continue
		}
		if bytes, known := m.HostFreeBytes(); known {
			least = min(least, bytes)
		} else {
			allFiles = false
		}
	}
	return least, allFiles
}

// IsFile reports whether a device is a file in some file system.
func (s *Set) IsFile(id allocator.DeviceID) (known bool) {
	if m := s.member(id); m != nil {
		_, known = m.HostFreeBytes()
	}
	return known
}
