package media

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/parallel"
)

// change does something to a device that takes writes. done is false if the
// device is out, or has now failed and the pool goes on without it.
func (s *Set) change(id allocator.DeviceID, do func(*member) error) (done bool, err error) {
	m := s.member(id)
	if m == nil || s.settled(m) < Behind {
		return false, nil
	}
	if err := do(m); isFull(err) && !errors.Is(err, errWritesLost) {
		return false, m.named(err) // the device is sound
	} else if err != nil {
		if !isFull(err) && !errors.Is(err, device.ErrInUse) && State(m.state.Load()) != Absent {
			s.count(m.health, Errors{Write: 1})
		}
		if s.lose(m, err) {
			return false, nil
		}
		return false, m.named(err)
	}
	return s.settled(m) >= Behind, nil
}

// Use calls do with a device, unless that is out. A failure counts as a failed write.
func (s *Set) Use(id allocator.DeviceID, do func(device.Device) error) error {
	_, err := s.change(id, func(m *member) error { return do(m.Device) })
	return err
}

func (s *Set) writeOnce(p []byte, at allocator.Address) (done bool, err error) {
	if err := s.Err(); err != nil {
		return false, err
	}
	return s.change(at.Device(), func(m *member) (err error) {
		defer m.writes.Add(1)
		s.BytesWritten.Add(uint64(len(p)))
		m.cost.unsyncedBytes.Add(int64(len(p)))
		m.inTurn(allocator.Span(at, int64(len(p))), func() {
			_, _, err = s.timed(m, writing, int64(len(p)), func() error { return m.WriteAt(p, at.Offset()) })
		})
		return err
	})
}

// write is writePatiently, after the writes that are held for that range.
func (s *Set) write(p []byte, at allocator.Address) (done bool, err error) {
	if m := s.member(at.Device()); m != nil {
		s.catchUpOn(m, allocator.Span(at, int64(len(p))))
	}
	return s.writePatiently(p, at)
}

// WriteAt writes p, which the next Sync makes durable, unless its device is out.
func (s *Set) WriteAt(p []byte, at allocator.Address) error {
	_, err := s.write(p, at)
	return err
}

// WriteAll writes p to several places side by side. At least one must take it.
func (s *Set) WriteAll(p []byte, places []allocator.Address) error {
	taken, err := s.writeEach(p, places)
	if err == nil && !taken {
		return errors.New("every device that was to hold it is out")
	}
	return err
}

// writeEach writes p to several places side by side, and reports whether any took it.
func (s *Set) writeEach(p []byte, places []allocator.Address) (bool, error) {
	var taken atomic.Bool
	err := s.Each(len(places), func(i int) error {
		done, err := s.write(p, places[i])
		if done {
			taken.Store(true)
		}
		return err
	})
	return taken.Load(), err
}

// Each calls do for each number below n, side by side, and returns the first error.
func (s *Set) Each(n int, do func(i int) error) error { return s.EachUpTo(n, n, do) }

// EachUpTo is Each with at most limit calls at a time.
func (s *Set) EachUpTo(n, limit int, do func(i int) error) error {
	if n == 1 {
		return do(0)
	}
	return cmp.Or[parallel.Runner](s.Runner, parallel.Goroutines{}).Each(n, limit, do)
}

// Sync makes every write that has returned durable. Callers who wait for the
// same device share one sync of it.
func (s *Set) Sync() error {
	s.catchUpAll()
	return s.syncAndRecord(allWrites)
}

// NoteJournal says that the journal has just been written to some places.
func (s *Set) NoteJournal(places []allocator.Address) {
	for _, at := range places {
		if m := s.member(at.Device()); m != nil {
			for old := m.journaled.Load(); !m.journaled.CompareAndSwap(old, m.writes.Load()); {
				old = m.journaled.Load()
			}
		}
	}
}

// SyncJournal is Sync for the writes that NoteJournal was told of. A client's flush then
// waits for no device that only a checkpoint or a move has written to.
func (s *Set) SyncJournal() error { return s.syncAndRecord(journalWrites) }

// These say how many of a device's writes a sync must cover.
func allWrites(m *member) uint64     { return m.writes.Load() }
func journalWrites(m *member) uint64 { return m.journaled.Load() }

func (s *Set) syncAndRecord(wanted func(*member) uint64) error {
	if err := s.syncDevices(wanted); err != nil || s.recorded.Load() == s.changes.Load() {
		return err
	}
	s.recording.Lock()
	defer s.recording.Unlock()
	for changes := s.changes.Load(); s.recorded.Load() != changes && s.Err() == nil; changes = s.changes.Load() {
		if err := s.Guard.Record(); err != nil {
			s.Fail(fmt.Errorf("recording which devices are out: %w", err))
		} else {
			s.recorded.Store(changes)
		}
	}
	return s.Err()
}

// SyncDevices is Sync for the Guard, and for an opening: it records nothing.
func (s *Set) SyncDevices() error { return s.syncDevices(allWrites) }

func (s *Set) syncDevices(wanted func(*member) uint64) error {
	var room [4]*member
	unsynced := room[:0]
	for _, m := range s.all() {
		if m != nil && s.settled(m) >= Behind && wanted(m) > m.synced.Load() {
			unsynced = append(unsynced, m)
		}
	}
	if len(unsynced) > 0 {
		_ = s.Each(len(unsynced), func(i int) error { return s.sync(unsynced[i], wanted(unsynced[i])) }) // a failure is kept
	}
	return s.Err()
}

func (s *Set) sync(m *member, wanted uint64) error {
	m.syncMu.Lock()
	defer m.syncMu.Unlock()
	return s.syncLocked(m, wanted)
}

// syncLocked makes m's first so many writes durable. The caller holds m.syncMu.
func (s *Set) syncLocked(m *member, wanted uint64) error {
	if err := s.Err(); err != nil || m.synced.Load() >= wanted {
		return err
	}
	covered, bytes := m.writes.Load(), m.cost.unsyncedBytes.Swap(0)
	s.Syncs.Add(1)
	var began, ended time.Time
	done, err := s.change(m.id, func(m *member) (err error) {
		if began, ended, err = s.timed(m, syncing, bytes, m.Sync); isFull(err) {
			return fmt.Errorf("%w: %w", errWritesLost, err)
		}
		return err
	})
	if err != nil {
		s.Fail(err)
	} else if done {
		m.synced.Store(covered)
		m.cost.note(bytes, ended.Sub(began))
	}
	return err
}
