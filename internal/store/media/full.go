package media

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"dedupvol/allocator"
)

// A write to a sparse file or a thin store fails when the storage under it is full. That
// says nothing against the device, and the write succeeds once someone has made room.

const (
	// fullRetry is how often a write that found no room is tried again.
	fullRetry = time.Second / 2
	// fullLimit is how long a pool that can do without a device waits for room on it.
	fullLimit = 2 * time.Minute
)

// errWritesLost marks the failure of a sync for lack of room. Unlike a write, that cannot
// be repeated: the writes that it was to cover may be gone.
var errWritesLost = errors.New("some writes were lost")

func isFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// writePatiently is writeOnce, but waits for room for as long as the Set is Patient.
func (s *Set) writePatiently(p []byte, at allocator.Address) (done bool, err error) {
	done, err = s.writeOnce(p, at)
	m := s.member(at.Device())
	if !isFull(err) || m == nil {
		return done, err
	}
	m.health.full.Add(1)
	s.waitingForRoom.Add(1)
	defer m.health.full.Add(-1)
	defer s.waitingForRoom.Add(-1)
	for waited := time.Duration(0); isFull(err) && s.Patient.Load() && s.Err() == nil; waited += fullRetry {
		if waited >= fullLimit && s.lose(m, fmt.Errorf("the storage under it has been full for %v", fullLimit)) {
			return false, nil
		}
		s.clock().Sleep(context.Background(), fullRetry)
		done, err = s.writeOnce(p, at)
	}
	return done, err
}

// Full reports whether a write is waiting for room in the storage under some device.
func (s *Set) Full() bool { return s.waitingForRoom.Load() > 0 }
