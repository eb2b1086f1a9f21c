package nbdserver

import (
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// hurriedTimeout replaces the stall timeout for writes once something waits for
// the connection to end.
const hurriedTimeout = time.Second

var errStalled = errors.New("the client stalled")

// socket is a client's connection, beneath any TLS. It fails a read or write
// that makes no progress for too long.
//
// Deadlines serve only as ticks: one that has passed is set again and the call
// retried, so a call that makes progress touches neither clock nor timer. A stall is
// measured by adding up ticks, so a pause of this process counts as one tick at most.
type socket struct {
	net.Conn
	stallTimeout time.Duration
	raw          syscall.RawConn // nil unless a Unix or TCP socket

	stopped atomic.Bool   // reads fail
	hurried atomic.Bool   // writes get hurriedTimeout
	closed  atomic.Bool   // no reply can be delivered
	parked  atomic.Bool   // the reader has dealt with all it read, and waits for more
	parks   atomic.Uint64 // how often it began to

	// These belong to the reading goroutine.
	midRequest bool               // the client owes bytes
	attempt    func(uintptr) bool // attemptRead, bound once so that reads do not allocate
	poller     poller
	target     []byte
	count      int
	failure    error

	// These keep Write from allocating. Only TLS calls it, one record at a time.
	record  [1][]byte
	records net.Buffers
}

func newSocket(conn net.Conn, stallTimeout time.Duration) *socket {
	s := &socket{Conn: conn, stallTimeout: stallTimeout}
	s.attempt = s.attemptRead
	// These calls fail only on a closed connection, which the first read reports.
	switch conn := conn.(type) {
	case *net.UnixConn:
		s.raw, _ = conn.SyscallConn()
	case *net.TCPConn:
		s.raw, _ = conn.SyscallConn()
	}
	_ = conn.SetDeadline(time.Now())
	return s
}

func (s *socket) Read(p []byte) (int, error) {
	var waited time.Duration
	for !s.stopped.Load() {
		n, err := s.readOnce(p)
		if err == nil || !errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		}
		if s.midRequest && waited >= s.stallTimeout {
			return 0, errStalled
		}
		tick := s.stallTimeout / 4
		waited += tick
		if err := s.SetReadDeadline(time.Now().Add(tick)); err != nil {
			return 0, err
		}
	}
	return 0, net.ErrClosed
}

func (s *socket) readOnce(p []byte) (int, error) {
	if s.raw == nil {
		return s.Conn.Read(p)
	}
	s.target = p
	err := s.raw.Read(s.attempt)
	s.target = nil
	switch {
	case err != nil:
		return 0, err
	case s.failure != nil:
		return 0, s.failure
	case s.count == 0 && len(p) > 0:
		return 0, io.EOF
	}
	return s.count, nil
}

// attemptRead clears parked before it takes bytes from the kernel. Settle then always sees
// pending input, either as unread bytes or as a reader that is not parked.
func (s *socket) attemptRead(fd uintptr) bool {
	s.parked.Store(false)
	ready := func() bool {
		for s.failure = unix.EINTR; errors.Is(s.failure, unix.EINTR); {
			s.count, s.failure = unix.Read(int(fd), s.target)
		}
		return !errors.Is(s.failure, unix.EAGAIN)
	}
	if ready() || s.poller.poll(ready) {
		return true
	}
	s.parks.Add(1)
	s.parked.Store(true)
	return false
}

func (s *socket) Write(p []byte) (int, error) {
	s.record[0] = p
	s.records = s.record[:]
	n, err := s.writeBuffers(&s.records)
	return int(n), err
}

// writeBuffers consumes buffers, with writev where the connection has it.
func (s *socket) writeBuffers(buffers *net.Buffers) (total int64, err error) {
	var waited time.Duration
	for {
		n, err := buffers.WriteTo(s.Conn)
		total += n
		if err == nil || !errors.Is(err, os.ErrDeadlineExceeded) {
			return total, err
		}
		if n > 0 {
			waited = 0
		}
		hurriedLimit := min(s.stallTimeout, hurriedTimeout)
		if waited >= s.stallTimeout || waited >= hurriedLimit && s.hurried.Load() {
			return total, errStalled
		}
		tick := hurriedLimit / 4
		waited += tick
		if err := s.SetWriteDeadline(time.Now().Add(tick)); err != nil {
			return total, err
		}
	}
}

func (s *socket) Close() error {
	s.closed.Store(true)
	return s.Conn.Close()
}

// stopReading fails the current read and all later ones.
func (s *socket) stopReading() {
	s.stopped.Store(true)
	_ = s.SetReadDeadline(time.Now()) // fails only if closed, which stops reads too
}

// peek asks the kernel whether input is waiting and whether the client has hung up.
func (s *socket) peek() (unread, hungUp bool) {
	if s.raw == nil {
		return false, false
	}
	var events int16
	err := s.raw.Control(func(fd uintptr) {
		fds := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN | unix.POLLRDHUP}}
		for {
			if _, err := unix.Poll(fds, 0); !errors.Is(err, unix.EINTR) {
				break
			}
		}
		events = fds[0].Revents
	})
	return events&unix.POLLIN != 0, err != nil || events&(unix.POLLRDHUP|unix.POLLHUP|unix.POLLERR) != 0
}
