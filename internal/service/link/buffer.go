package link

import (
	"cmp"
	"context"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"dedupvol/internal/store/awake"
)

const (
	// bufferBytes, in each direction, lets both pools and the network work at the same time.
	bufferBytes = 8 << 20
	// stepBytes bounds one write to the link, so that a slow link is still seen to move.
	stepBytes = 256 << 10
)

// Run calls use with a buffered stream over the ends, delivers what it wrote, and closes the ends.
// The stream fails when ctx ends, or when use has waited for limit with no byte coming or going.
func (e Ends) Run(ctx context.Context, limit time.Duration, use func(io.ReadWriter) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	s := &stream{in: newRing(), out: newRing()}
	var tasks sync.WaitGroup
	tasks.Go(func() { s.in.close(s.receive(e.In)) })
	tasks.Go(func() { s.out.close(s.send(e.Out)) })
	tasks.Go(func() {
		cancel(s.watch(ctx, limit))
		s.in.close(context.Cause(ctx))
		s.out.close(context.Cause(ctx))
		e.Close()
	})
	err := use(s)
	// Also after a failure, since the last message may tell the other side of it.
	flushErr := s.flush()
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	cancel(nil)
	tasks.Wait()
	return cmp.Or(err, flushErr)
}

// stream may be read by one goroutine, and written by one.
type stream struct {
	in, out *ring
	waiting atomic.Int32 // calls of Read, Write and flush that are under way
	moved   atomic.Bool  // a byte came or went since watch last looked
}

func (s *stream) wait() (done func()) {
	s.waiting.Add(1)
	return func() {
		s.moved.Store(true)
		s.waiting.Add(-1)
	}
}

func (s *stream) Read(p []byte) (int, error) {
	defer s.wait()()
	data, err := s.in.filled()
	n := copy(p, data)
	s.in.advance(0, n)
	return n, err
}

func (s *stream) Write(p []byte) (written int, err error) {
	defer s.wait()()
	for written < len(p) && err == nil {
		var room []byte
		room, err = s.out.room()
		n := copy(room, p[written:])
		s.out.advance(n, 0)
		written += n
	}
	return written, err
}

func (s *stream) flush() error {
	defer s.wait()()
	return s.out.drained()
}

func (s *stream) receive(from io.Reader) error {
	for {
		room, err := s.in.room()
		if err != nil {
			return err
		}
		n, err := from.Read(room)
		s.in.advance(n, 0)
		if s.moved.Store(true); err != nil {
			return err
		}
	}
}

func (s *stream) send(to io.Writer) error {
	for {
		data, err := s.out.filled()
		if err != nil {
			return err
		}
		n, err := to.Write(data[:min(len(data), stepBytes)])
		s.out.advance(0, n)
		if s.moved.Store(true); err != nil {
			return err
		}
	}
}

// watch returns when ctx ends, or the other side has been silent for limit. The time that
// this side spends on its own work does not count.
func (s *stream) watch(ctx context.Context, limit time.Duration) error {
	const looks = 8
	for idle := 0; idle < looks; {
		pause, stop := awake.WithTimeout(ctx, limit/looks)
		<-pause.Done()
		stop()
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if idle++; s.moved.Swap(false) || s.waiting.Load() == 0 {
			idle = 0
		}
	}
	return silence(limit)
}

// ring is a queue of bytes between one producer and one consumer, which work on it in place.
type ring struct {
	mu                 sync.Mutex
	changed            sync.Cond
	bytes              []byte
	produced, consumed int64
	err                error // why it was closed
}

func newRing() *ring {
	r := &ring{bytes: make([]byte, bufferBytes)}
	r.changed.L = &r.mu
	return r
}

// span returns up to length bytes from a position, as far as they are contiguous.
func (r *ring) span(position, length int64) []byte {
	start := position % bufferBytes
	return r.bytes[start:min(start+length, bufferBytes)]
}

// room waits for free space.
func (r *ring) room() ([]byte, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.err == nil && r.produced-r.consumed == bufferBytes {
		r.changed.Wait()
	}
	if r.err != nil {
		return nil, r.err
	}
	return r.span(r.produced, bufferBytes-(r.produced-r.consumed)), nil
}

// filled waits for bytes. A closed ring still gives those that it holds.
func (r *ring) filled() ([]byte, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.produced == r.consumed {
		if r.err != nil {
			return nil, r.err
		}
		r.changed.Wait()
	}
	return r.span(r.consumed, r.produced-r.consumed), nil
}

// drained waits until all is consumed.
func (r *ring) drained() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.produced != r.consumed {
		if r.err != nil {
			return r.err
		}
		r.changed.Wait()
	}
	return nil
}

func (r *ring) advance(produced, consumed int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.produced += int64(produced)
	r.consumed += int64(consumed)
	r.changed.Broadcast()
}

func (r *ring) close(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.err = cmp.Or(r.err, err)
	r.changed.Broadcast()
}
