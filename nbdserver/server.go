package nbdserver

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/time/rate"
)

const (
	// settleGrace is how long Settle looks for a DISC in a connection's unread
	// input. A client that keeps the server busy for longer is still there.
	settleGrace = 250 * time.Millisecond

	acceptRetryDelay = 50 * time.Millisecond
)

// Server serves one backend on any number of listeners.
type Server struct {
	polling  atomic.Int32 // readers; see poller
	backend  Backend
	options  Options
	budget   budget
	logLimit *rate.Limiter // clients must not be able to flood the log

	accepted, refused, dropped atomic.Uint64

	mu          sync.Mutex
	stopping    bool
	listeners   map[*net.Listener]struct{}
	connections map[*connection]struct{}
	stopErr     error // exports that failed to sync or close while stopping
}

// New returns a server that is not listening yet.
func New(backend Backend, options Options) *Server {
	options = options.withDefaults()
	return &Server{
		backend:     backend,
		options:     options,
		budget:      budget{bufferBytes: int(options.BufferBytes)},
		logLimit:    rate.NewLimiter(1, 20),
		listeners:   map[*net.Listener]struct{}{},
		connections: map[*connection]struct{}{},
	}
}

// Serve accepts clients until Shutdown, when it returns nil, or until the
// listener fails. It closes the listener. With a tlsConfig, clients of this
// listener must upgrade with STARTTLS; with nil, they cannot.
func (s *Server) Serve(listener net.Listener, tlsConfig *tls.Config) error {
	s.mu.Lock()
	s.listeners[&listener] = struct{}{}
	s.mu.Unlock()
	defer func() {
		_ = listener.Close() // Shutdown may have done so
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.listeners, &listener)
	}()
	for !s.isStopping() {
		conn, err := listener.Accept()
		var errno syscall.Errno
		switch {
		case err == nil:
			if c := s.admit(conn, &listener); c != nil {
				go c.serve(tlsConfig)
			}
		case s.isStopping():
		case errors.As(err, &errno) && (errno.Temporary() || errno == syscall.ENOBUFS || errno == syscall.ENOMEM):
			s.warn("cannot accept an NBD client for now", slog.Any("error", err))
			time.Sleep(acceptRetryDelay)
		default:
			return fmt.Errorf("accept NBD clients on %s: %w", listener.Addr(), err)
		}
	}
	return nil
}

func (s *Server) isStopping() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stopping
}

// forget unregisters a connection that has ended, given the error of syncing and closing its export.
func (s *Server) forget(c *connection, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopping {
		s.stopErr = errors.Join(s.stopErr, err)
	}
	delete(s.connections, c)
	close(c.done)
}

func (s *Server) current() []*connection {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.connections))
}

// Settle returns once every connection whose client has already hung up or sent
// DISC has ended and its export is closed. Call it before refusing something
// because an export is open. The only error is that of ctx.
//
// On Unix and TCP connections it asks the kernel whether the client has hung up. Other
// kinds count as gone only once the server has read to their end.
func (s *Server) Settle(ctx context.Context) error {
	// All input that has arrived by now is handled once the reader has parked twice more. Once
	// is not enough, since the first time may follow a read that began before this call.
	unsure := map[*connection]uint64{}
	for _, c := range s.current() {
		unsure[c] = c.socket.parks.Load() + 2
	}
	var leaving []*connection
	for start := time.Now(); len(unsure) > 0 && ctx.Err() == nil; {
		late := time.Since(start) > settleGrace
		for c, parks := range unsure {
			unread, hungUp := c.socket.peek()
			parked := c.socket.parked.Load()
			caughtUp := c.socket.raw == nil || !unread && parked || c.socket.parks.Load() >= parks
			switch {
			case hungUp || c.ending.Load():
				c.socket.hurried.Store(true)
				leaving = append(leaving, c)
			case !caughtUp && (parked || !late): // a parked reader is about to wake
				continue
			}
			delete(unsure, c)
		}
		if len(unsure) > 0 {
			time.Sleep(time.Millisecond)
		}
	}
	return awaitEnd(ctx, leaving)
}

func awaitEnd(ctx context.Context, connections []*connection) error {
	for _, c := range connections {
		select {
		case <-c.done:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// Shutdown closes the listeners, answers the requests under way, syncs and
// closes the exports, and returns any failure to do so. When ctx ends it stops
// waiting for clients, but not for exports: a nil result always means that every
// write answered on these connections is durable.
//
// Requests not yet begun get no reply. A client that reconnects sends them again,
// whereas QEMU would pass ESHUTDOWN on to its guest as an I/O error. But the Linux
// driver would wait for ever, so a client without structured replies gets
// ESHUTDOWN until it falls quiet, unless its export is a [Resumer] that says it resumes.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	s.stopping = true
	listeners := slices.Collect(maps.Keys(s.listeners))
	s.mu.Unlock()
	for _, listener := range listeners {
		_ = (*listener).Close() // Serve may have done so
	}
	connections := s.current()
	var stopping sync.WaitGroup
	for _, c := range connections {
		stopping.Go(func() { c.stop(ctx) })
	}
	stopping.Wait()
	if awaitEnd(ctx, connections) != nil {
		for _, c := range connections {
			c.drop(nil)
		}
		for _, c := range connections {
			<-c.done
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stopErr
}

// Stats returns the current counts.
func (s *Server) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	return Stats{
		Connections: len(s.connections),
		Accepted:    s.accepted.Load(),
		Refused:     s.refused.Load(),
		Dropped:     s.dropped.Load(),
		BufferBytes: s.budget.residentBytes(),
	}
}

func (s *Server) warn(message string, attrs ...slog.Attr) {
	if s.logLimit.Allow() {
		s.options.Logger.LogAttrs(context.Background(), slog.LevelWarn, message, attrs...)
	}
}
