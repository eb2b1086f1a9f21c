package nbdserver

import (
	"net"
	"sync"
)

// sender writes replies for many goroutines. Whoever finds the socket free
// writes all that has queued up in one call, while the others wait; so a caller's
// buffers are its own again when send returns. The first failure is final.
type sender struct {
	write func(*net.Buffers) error

	mu      sync.Mutex
	turn    sync.Cond
	busy    bool
	queue   [][]byte
	queued  uint64 // calls of send so far
	written uint64 // how many of them are done
	err     error

	// These belong to whoever set busy.
	spare     [][]byte
	remaining net.Buffers
}

func newSender(write func(*net.Buffers) error) *sender {
	s := &sender{write: write}
	s.turn.L = &s.mu
	return s
}

// send writes the parts with nothing between them.
func (s *sender) send(parts ...[]byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil {
		return s.err
	}
	s.queue = append(s.queue, parts...)
	s.queued++
	ticket := s.queued
	for s.busy && s.written < ticket {
		s.turn.Wait()
	}
	if s.written >= ticket || s.err != nil {
		return s.err
	}
	batch, last := s.queue, s.queued
	s.queue, s.busy = s.spare[:0], true
	s.mu.Unlock()
	s.remaining = batch
	err := s.write(&s.remaining)
	s.mu.Lock()
	s.spare, s.written, s.err, s.busy = batch, last, err, false
	s.turn.Broadcast()
	return err
}

// stream gives produce the socket to itself, for a reply too large to hold at
// once. If produce fails, the reply is cut short and nothing can follow it.
func (s *sender) stream(produce func(write func([]byte) error) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.busy {
		s.turn.Wait()
	}
	if s.err != nil {
		return s.err
	}
	s.busy = true
	s.mu.Unlock()
	err := produce(func(p []byte) error {
		s.remaining = net.Buffers{p}
		return s.write(&s.remaining)
	})
	s.mu.Lock()
	s.err, s.busy = err, false
	s.turn.Broadcast()
	return err
}
