package owner

import (
	"context"
	"encoding/binary"
	"io"
	"math/rand/v2"
	"net"
	"sync"
	"syscall"
	"time"
)

const (
	nbdRead, nbdWrite, nbdDisconnect, nbdTrim = 0, 1, 2, 4

	// longestDelay is just within the default quarantine.
	longestDelay = 30*time.Second - time.Millisecond
)

// lateStore is an NBD server behind a network that sometimes swallows a write or a
// trim, with all that follows on its connection, and delivers them once that has ended.
type lateStore struct {
	mu       sync.Mutex
	random   *rand.Rand
	disk     []byte
	calm     bool // nothing is swallowed by chance
	doomed   bool // the next change is swallowed, and its connection broken
	landings int  // of late changes
	running  sync.WaitGroup
}

type nbdRequest struct {
	Magic          uint32
	Flags, Command uint16
	Cookie, Offset uint64
	Length         uint32
}

// transport returns one process's way to the store. It breaks for good when alive ends.
func (s *lateStore) transport(alive context.Context) func(context.Context, string, string) (net.Conn, error) {
	return func(context.Context, string, string) (net.Conn, error) {
		if alive.Err() != nil {
			return nil, syscall.ENETDOWN
		}
		near, far := net.Pipe()
		context.AfterFunc(alive, func() { far.Close() })
		s.running.Go(func() { s.serve(far) })
		return near, nil
	}
}

func (s *lateStore) swallowNext() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.doomed = true
}

func (s *lateStore) serve(conn net.Conn) {
	const hasFlagsFlushAndTrim = 1 | 4 | 32
	// A failure here shows in the first read below.
	_, _ = conn.Write([]byte("NBDMAGICIHAVEOPT\x00\x02"))
	_, _ = io.ReadFull(conn, make([]byte, 4+16))
	_, _ = conn.Write(binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint64(nil, diskBytes), hasFlagsFlushAndTrim))
	var held []func()
	for {
		var r nbdRequest
		if binary.Read(conn, binary.BigEndian, &r) != nil || r.Command == nbdDisconnect {
			break
		}
		data := make([]byte, r.Length) // a trim leaves zeroes
		if r.Command == nbdWrite {
			if _, err := io.ReadFull(conn, data); err != nil {
				break
			}
		}
		reply := binary.BigEndian.AppendUint64([]byte("\x67\x44\x66\x98\x00\x00\x00\x00"), r.Cookie)
		changes := r.Command == nbdWrite || r.Command == nbdTrim
		s.mu.Lock()
		switch {
		case changes && (held != nil || s.doomed || !s.calm && s.random.IntN(40) == 0):
			held = append(held, func() { copy(s.disk[r.Offset:], data) })
			if s.doomed || s.random.IntN(2) == 0 {
				s.doomed = false
				conn.Close() // as when a proxy drops its client
			}
		case changes:
			copy(s.disk[r.Offset:], data)
		case r.Command == nbdRead:
			reply = append(reply, s.disk[r.Offset:][:r.Length]...)
		}
		s.mu.Unlock()
		if held == nil {
			_, _ = conn.Write(reply)
		}
	}
	conn.Close()
	s.deliverLate(held)
}

func (s *lateStore) deliverLate(changes []func()) {
	s.mu.Lock()
	delay := min(time.Duration(s.random.Int64N(int64(longestDelay*3/2))), longestDelay)
	s.mu.Unlock()
	time.Sleep(delay)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, change := range changes {
		change()
		s.landings++
	}
}
