// Package media turns a pool's devices into one physical address space.
//
// Invariant: once a sync has failed, every later write and sync fails too. The
// kernel may have dropped the pages, so trying again would only fake success.
package media

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/store/device"
)

type member struct {
	device.Device
	name   string
	writes atomic.Uint64
	syncMu sync.Mutex
	synced uint64 // the value of writes that the last sync covered
}

// Set is safe for concurrent use. Its zero value has no devices.
type Set struct {
	mu      sync.Mutex                // serialises changes to members
	members atomic.Pointer[[]*member] // by DeviceID
	failure atomic.Pointer[error]

	BytesRead, BytesWritten, Syncs atomic.Uint64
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

// Attach adds a device. It counts as unsynced, since a process that died may
// have left writes in its cache.
func (s *Set) Attach(id allocator.DeviceID, name string, d device.Device) {
	m := &member{Device: d, name: name}
	m.writes.Store(1)
	s.put(id, m)
}

// Detach takes a device out, without closing it.
func (s *Set) Detach(id allocator.DeviceID) { s.put(id, nil) }

func (s *Set) find(at allocator.Address) (*member, error) {
	if all, id := s.all(), int(at.Device()); id < len(all) && all[id] != nil {
		return all[id], nil
	}
	return nil, fmt.Errorf("device number %d is missing", at.Device())
}

// Has reports whether the device that holds an address is present.
func (s *Set) Has(at allocator.Address) bool {
	_, err := s.find(at)
	return err == nil
}

// Place describes an address for people.
func (s *Set) Place(at allocator.Address) string {
	if m, err := s.find(at); err == nil {
		return fmt.Sprintf("%s at byte %d", m.name, at.Offset())
	}
	return fmt.Sprintf("missing device number %d at byte %d", at.Device(), at.Offset())
}

func (m *member) named(err error) error {
	if err != nil {
		return fmt.Errorf("device %s: %w", m.name, err)
	}
	return nil
}

// ReadAt fills p or fails.
func (s *Set) ReadAt(p []byte, at allocator.Address) error {
	m, err := s.find(at)
	if err != nil {
		return err
	}
	s.BytesRead.Add(uint64(len(p)))
	return m.named(m.ReadAt(p, at.Offset()))
}

// TryReadAt fills p if that needs no waiting, and reports whether it did.
func (s *Set) TryReadAt(p []byte, at allocator.Address) bool {
	m, err := s.find(at)
	if err != nil || !m.TryReadAt(p, at.Offset()) {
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

// WriteAt writes p, which the next Sync makes durable.
func (s *Set) WriteAt(p []byte, at allocator.Address) error {
	m, err := s.find(at)
	if err != nil {
		return err
	}
	if err := s.Err(); err != nil {
		return err
	}
	err = m.WriteAt(p, at.Offset())
	m.writes.Add(1)
	s.BytesWritten.Add(uint64(len(p)))
	return m.named(err)
}

// Writeback starts writing e to storage, so that the next Sync has less to do.
func (s *Set) Writeback(e allocator.Extent) {
	if m, err := s.find(e.Start); err == nil {
		m.Writeback(e.Start.Offset(), e.Bytes())
	}
}

// Reserve makes sure that the storage under a sparse device can hold e.
func (s *Set) Reserve(e allocator.Extent) error {
	m, err := s.find(e.Start)
	if err != nil {
		return err
	}
	return m.named(m.Reserve(e.Start.Offset(), e.Bytes()))
}

// Discard gives e back to the storage under its device.
func (s *Set) Discard(e allocator.Extent) error {
	m, err := s.find(e.Start)
	if err != nil {
		return err
	}
	return m.named(m.Discard(e.Start.Offset(), e.Bytes()))
}

// Sync makes every write that has returned durable. Callers who wait for the
// same device share one sync of it.
func (s *Set) Sync() error {
	for _, m := range s.all() {
		if m != nil {
			s.sync(m)
		}
	}
	return s.Err()
}

func (s *Set) sync(m *member) {
	wanted := m.writes.Load()
	m.syncMu.Lock()
	defer m.syncMu.Unlock()
	if m.synced >= wanted || s.Err() != nil {
		return
	}
	covered := m.writes.Load()
	s.Syncs.Add(1)
	if err := m.Sync(); err != nil {
		s.Fail(m.named(err))
		return
	}
	m.synced = covered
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

// staller is a device that can tell how long it has been waiting for its store.
type staller interface{ Stalled() time.Duration }

// Stalled returns the longest that any device has been without an answer.
func (s *Set) Stalled() (longest time.Duration) {
	for _, m := range s.all() {
		if m != nil {
			if d, ok := m.Device.(staller); ok {
				longest = max(longest, d.Stalled())
			}
		}
	}
	return longest
}
