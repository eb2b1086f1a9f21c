package nbdclient

// Callers send their own requests, and one goroutine reads the replies. Only
// that goroutine ends a request once it is pending, also when the connection
// fails, so a caller's buffer is never touched after its call has returned.

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"io/fs"
	"net"
	"sync"
	"syscall"
	"time"

	"dedupvol/internal/nbd"
	"dedupvol/internal/store/awake"
)

const (
	// maxInFlight leaves room for small requests beside 64 large ones.
	maxInFlight = 128
	// goodbyeTime is how long Close lets the server hang up first.
	goodbyeTime = time.Second
)

type cookie uint64

type request struct {
	command     nbd.Command
	off, length int64
	data        []byte           // what a write sends or a read fills
	waited      *awake.Stopwatch // ends the connection at the timeout
	done        chan error
	chunks      *chunks // nil unless the reply is structured
}

// link is a connection in the transmission phase.
type link struct {
	socket  net.Conn // closing it interrupts everything at once
	stream  net.Conn // the socket, or TLS over it
	timeout time.Duration
	window  chan struct{} // holds a token for each pending request
	ended   chan struct{} // closed when the last request has been ended

	structured bool // replies may come in chunks; set before receive starts

	sendMu sync.Mutex

	mu      sync.Mutex
	pending map[cookie]*request
	last    cookie
	err     error // why no more requests are taken
	// These describe the requests that the connection's end left unanswered.
	abandonedAfter   time.Duration // the age of the oldest
	abandonedAChange bool
}

func newLink(socket, stream net.Conn, timeout time.Duration) *link {
	return &link{
		socket: socket, stream: stream, timeout: timeout,
		window:  make(chan struct{}, maxInFlight),
		ended:   make(chan struct{}),
		pending: map[cookie]*request{},
	}
}

// start sends a request. Its outcome arrives on the channel.
func (l *link) start(r request) <-chan error {
	r.done = make(chan error, 1)
	l.window <- struct{}{}
	l.sendMu.Lock()
	defer l.sendMu.Unlock()
	id, err := l.admit(&r)
	if err != nil {
		<-l.window
		r.done <- err
	} else if err := l.send(&r, id); err != nil {
		l.lose(err)
	}
	return r.done
}

func (l *link) admit(r *request) (cookie, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.err != nil {
		return 0, l.err
	}
	l.last++
	l.pending[l.last] = r
	// A request cannot be recalled, so a timeout ends the whole connection.
	r.waited = awake.AfterFunc(l.timeout, func() {
		l.lose(fmt.Errorf("no answer within %v (the URI parameter x-timeout sets this): %w", l.timeout, syscall.ETIMEDOUT))
	})
	return l.last, nil
}

func (l *link) send(r *request, id cookie) error {
	header := make([]byte, nbd.RequestBytes)
	binary.BigEndian.PutUint32(header, nbd.MagicRequest)
	binary.BigEndian.PutUint16(header[6:], uint16(r.command))
	binary.BigEndian.PutUint64(header[8:], uint64(id))
	binary.BigEndian.PutUint64(header[16:], uint64(r.off))
	binary.BigEndian.PutUint32(header[24:], uint32(r.length))
	message := net.Buffers{header}
	if r.command == nbd.CommandWrite {
		message = append(message, r.data)
	}
	_, err := message.WriteTo(l.stream)
	return err
}

// receive reads replies until the connection fails, then fails what is pending.
func (l *link) receive() {
	replies := bufio.NewReaderSize(l.stream, 64<<10)
	var err error
	for err == nil {
		err = l.receiveOne(replies)
	}
	l.lose(err)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.abandonedAfter = l.longestWait(true)
	for id, r := range l.pending {
		l.abandonedAChange = l.abandonedAChange || r.command.ChangesData()
		l.finish(id, r, l.err)
	}
	close(l.ended)
}

// receiveOne returns an error only if the connection is of no more use.
func (l *link) receiveOne(replies io.Reader) error {
	var header [nbd.SimpleReplyBytes]byte
	if _, err := io.ReadFull(replies, header[:]); err != nil {
		return fmt.Errorf("read a reply: %w", err)
	}
	id := cookie(binary.BigEndian.Uint64(header[8:]))
	l.mu.Lock()
	r := l.pending[id]
	l.mu.Unlock()
	var outcome, err error
	switch magic := binary.BigEndian.Uint32(header[:]); {
	case r != nil && magic == nbd.MagicChunk && l.structured:
		if done, err := r.receiveChunk(header[:], replies); err != nil || !done {
			return err
		}
		outcome = r.chunks.failure
	case r != nil && magic == nbd.MagicSimpleReply && (r.chunks == nil || r.command == nbd.CommandBlockStatus):
		if outcome, err = outcomeOf(binary.BigEndian.Uint32(header[4:])); err != nil {
			return err
		}
		if outcome == nil && r.command == nbd.CommandRead {
			if _, err := io.ReadFull(replies, r.data); err != nil {
				return fmt.Errorf("read a reply's data: %w", err)
			}
		}
	default:
		return fmt.Errorf("the server sent a reply that fits no request: %x", header)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.finish(id, r, outcome)
	return nil
}

// outcomeOf translates a reply's error code. Fatal is set if it ends the connection.
func outcomeOf(code uint32) (outcome, fatal error) {
	switch errno := syscall.Errno(code); errno {
	case 0:
		return nil, nil
	case syscall.ESHUTDOWN:
		return nil, fmt.Errorf("the server is shutting down: %w", errno)
	case syscall.EPERM, syscall.EIO, syscall.ENOMEM, syscall.EINVAL, syscall.ENOSPC, syscall.EOVERFLOW, syscall.ENOTSUP:
		return errno, nil // the protocol uses Linux's numbers
	default:
		return fmt.Errorf("unknown NBD error %d: %w", code, syscall.EINVAL), nil
	}
}

// finish ends a request. The caller holds mu.
func (l *link) finish(id cookie, r *request, outcome error) {
	delete(l.pending, id)
	r.waited.Stop()
	<-l.window
	r.done <- outcome
}

// longestWait returns the age of the oldest unanswered request, or 0. The caller holds mu.
func (l *link) longestWait(withTrims bool) time.Duration {
	longest := l.abandonedAfter
	for _, r := range l.pending {
		if withTrims || r.command != nbd.CommandTrim {
			longest = max(longest, r.waited.Elapsed())
		}
	}
	return longest
}

// refuse takes no more requests, and reports whether it took them until now.
func (l *link) refuse(reason error) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.err != nil {
		return false
	}
	l.err = reason
	return true
}

func (l *link) failure() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.err
}

func (l *link) lose(cause error) {
	l.refuse(fmt.Errorf("connection lost: %w", cause))
	_ = l.socket.Close()
}

func (l *link) close() {
	if l.refuse(fs.ErrClosed) {
		defer awake.AfterFunc(goodbyeTime, func() { _ = l.socket.Close() }).Stop()
		l.sendMu.Lock()
		_ = l.send(&request{command: nbd.CommandDisconnect}, 0)
		l.sendMu.Unlock()
	}
	<-l.ended
}
