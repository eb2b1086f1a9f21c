// Package media turns a pool's devices into one physical address space.
//
// Invariants:
//   - A device whose sync has failed is never synced again. The kernel may have
//     dropped the pages, so trying again would only fake success. Either the
//     pool goes on without it, or every later write and sync fails too.
//   - No Sync succeeds without a device before the others have recorded that it is out.
package media

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/store/clock"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/parallel"
)

type member struct {
	device.Device
	id     allocator.DeviceID
	name   string
	health *health
	state  atomic.Uint32 // a State
	closed sync.Once

	writes atomic.Uint64
	syncMu sync.Mutex
	synced atomic.Uint64 // the value of writes that the last sync covered

	journaled atomic.Uint64 // the value of writes after the journal's last one

	queue     queue
	latency   latency
	cost      syncCost
	provision provision
	sweep     sweep
	behind    behind
}

// Set is safe for concurrent use. Its zero value has no devices.
type Set struct {
	// Guard, if set, lets the pool go on when a device fails. It is set before use.
	Guard Guard
	// Runner and Clock, if set, replace goroutines and the system's clock.
	Runner parallel.Runner
	Clock  clock.Clock
	// Counted, if set, is told that an error count has risen. It must not wait.
	Counted func()
	// Patient makes a write wait when the storage under its device is full.
	Patient atomic.Bool

	mu      sync.Mutex                // serialises changes to members
	members atomic.Pointer[[]*member] // by DeviceID
	health  map[allocator.DeviceID]*health
	failure atomic.Pointer[error]

	judging            sync.Mutex // held while it is decided whether a device is lost
	recording, mending sync.Mutex
	// changes counts the devices that went out or came back, and recorded those
	// of them that the Guard has recorded.
	changes, recorded atomic.Uint64
	waitingForRoom    atomic.Int32

	BytesRead, BytesWritten, Syncs, Mended, DiscardsRefused atomic.Uint64
}

func (s *Set) clock() clock.Clock { return cmp.Or[clock.Clock](s.Clock, clock.System{}) }

// Attach adds a device. It counts as unsynced, since a process that died may
// have left writes in its cache.
func (s *Set) Attach(id allocator.DeviceID, name string, d device.Device) {
	s.AttachAs(id, name, d, Current)
}

// AttachAs is Attach for a device that may not be up to date.
func (s *Set) AttachAs(id allocator.DeviceID, name string, d device.Device, state State) {
	m := &member{Device: d, id: id, name: name, health: s.healthOf(id)}
	m.state.Store(uint32(state))
	m.writes.Store(1)
	s.put(id, m)
}

func (s *Set) member(id allocator.DeviceID) *member {
	if all := s.all(); int(id) < len(all) {
		return all[id]
	}
	return nil
}

// find returns the device that an address can be read from.
func (s *Set) find(at allocator.Address) (*member, error) {
	if m := s.member(at.Device()); m != nil && State(m.state.Load()) != Absent {
		return m, nil
	}
	return nil, fmt.Errorf("device number %d is missing", at.Device())
}

// Has reports whether an address can be read.
func (s *Set) Has(at allocator.Address) bool { return s.State(at.Device()) != Absent }

// Place describes an address for people.
func (s *Set) Place(at allocator.Address) string {
	if m := s.member(at.Device()); m != nil {
		return fmt.Sprintf("%s at byte %d", m.name, at.Offset())
	}
	return fmt.Sprintf("missing device number %d at byte %d", at.Device(), at.Offset())
}

// ReadAt fills p or fails.
func (s *Set) ReadAt(p []byte, at allocator.Address) error {
	return s.read(device.Device.ReadAt, p, at)
}

// ReadOnce is ReadAt for bytes that will not be wanted again.
func (s *Set) ReadOnce(p []byte, at allocator.Address) error {
	return s.read(device.Device.ReadOnce, p, at)
}

func (s *Set) read(how func(device.Device, []byte, int64) error, p []byte, at allocator.Address) error {
	m, err := s.find(at)
	if err != nil {
		return err
	}
	s.BytesRead.Add(uint64(len(p)))
	var began, ended time.Time
	e := allocator.Span(at, int64(len(p)))
	s.catchUpOn(m, e)
	m.inTurn(e, func() {
		began, ended, err = s.timed(m, reading, e.Bytes(), func() error { return how(m.Device, p, at.Offset()) })
	})
	switch {
	case err == nil:
		m.latency.add(began, ended, len(p))
	case errors.Is(err, device.ErrInUse) || State(m.state.Load()) == Absent: // it was cut short on purpose
	default:
		if s.count(m.health, Errors{Read: 1}); errors.Is(err, device.ErrUnreachable) {
			s.lose(m, err)
		}
	}
	return m.named(err)
}

func (s *Set) all() []*member {
	if m := s.members.Load(); m != nil {
		return *m
	}
	return nil
}

func (s *Set) put(id allocator.DeviceID, m *member) {
	s.mu.Lock()
	defer s.mu.Unlock()
	members := slices.Clone(s.all())
	for len(members) <= int(id) {
		members = append(members, nil)
	}
	members[id] = m
	s.members.Store(&members)
}

// Detach takes a device out, without closing it.
func (s *Set) Detach(id allocator.DeviceID) {
	s.put(id, nil)
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.health, id)
}

func (m *member) named(err error) error {
	if err != nil {
		return fmt.Errorf("device %s: %w", m.name, err)
	}
	return nil
}

// TryReadAt fills p if that needs no waiting, and reports whether it did.
func (s *Set) TryReadAt(p []byte, at allocator.Address) bool {
	m, err := s.find(at)
	if err != nil || m.behind.touches(allocator.Span(at, int64(len(p)))) || !m.TryReadAt(p, at.Offset()) {
		return false
	}
	s.BytesRead.Add(uint64(len(p)))
	return true
}

// Cached reports whether an address is read through the kernel's page cache.
func (s *Set) Cached(at allocator.Address) bool {
	m, err := s.find(at)
	return err != nil || m.Cached()
}

// Prefetch starts reading e into the page cache.
func (s *Set) Prefetch(e allocator.Extent) {
	if m, err := s.find(e.Start); err == nil {
		m.Prefetch(e.Start.Offset(), e.Bytes())
	}
}

// Evict makes the next read of e go past the page cache.
func (s *Set) Evict(e allocator.Extent) {
	if m, err := s.find(e.Start); err == nil {
		m.Evict(e.Start.Offset(), e.Bytes())
	}
}

// Writeback starts writing e to storage, so that the next Sync has less to do.
func (s *Set) Writeback(e allocator.Extent) {
	if m, err := s.find(e.Start); err == nil {
		m.Writeback(e.Start.Offset(), e.Bytes())
	}
}

// Fail stops all writing for good. The first cause is kept.
func (s *Set) Fail(cause error) { s.failure.CompareAndSwap(nil, &cause) }

// Err returns why writing has stopped, or nil.
func (s *Set) Err() error {
	if err := s.failure.Load(); err != nil {
		return *err
	}
	return nil
}
