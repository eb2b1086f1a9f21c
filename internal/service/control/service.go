package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
	"dedupvol/internal/store/awake"
)

const (
	requestTimeout   = 10 * time.Second
	progressInterval = 100 * time.Millisecond
	// stopGrace is how long a stopping service lets calls run before it cancels
	// them, and then again before it stops waiting for their clients.
	stopGrace = time.Second
)

var errStopped = errors.New("the server stopped before the command was done: run it again")

// Host is what a Service needs of the server around it. It is zero without one.
type Host struct {
	Endpoint Endpoint
	// Settle returns once the exports of NBD clients that have hung up are closed.
	Settle   func(context.Context) error
	Clients  Clients
	Commands Commands
	Logger   *slog.Logger
}

// Service carries out calls on an open pool.
type Service struct {
	pool     *pool.Pool
	lock     *pooldir.Lock
	host     Host
	handlers map[string]handler
	listMu   sync.Mutex // orders changes to the device list
	bootMu   sync.Mutex // orders changes to the list of what is attached at boot
	// removing is locked to delete a snapshot or roll back to one. A send shares it while
	// it briefly opens other exports to check its target, so that a deletion waits for
	// that moment and is not refused as busy.
	removing sync.RWMutex
}

// NewService returns a service for a pool that was opened under lock.
func NewService(p *pool.Pool, lock *pooldir.Lock, host Host) *Service {
	host.Logger = cmp.Or(host.Logger, slog.New(slog.DiscardHandler))
	s := &Service{pool: p, lock: lock, host: host, handlers: map[string]handler{}}
	s.registerStatus()
	s.registerClients()
	s.registerAccess()
	s.registerKeys()
	s.registerBoot()
	s.registerMaintenance()
	s.registerDevices()
	s.registerVolumes()
	s.registerManaged()
	s.registerAttachments()
	s.registerSnapshots()
	s.registerStreams()
	s.registerReplication()
	return s
}

// handler is an operation with its types erased.
type handler struct {
	run    func(c *call, body []byte) ([]byte, error)
	traits traits
}

type traits uint8

const (
	logged  traits = 1 << iota // it may change the pool, so the server's log and the pool's history record it
	settles                    // its outcome depends on who has an export open
	uploads                    // it reads frames itself
	queries                    // it queries the Backlog, which waits for a checkpoint
	outside                    // it changes only the pool directory, and not the devices
)

// awaitsDevices reports whether an operation cannot end before writes to the devices do.
func (t traits) awaitsDevices() bool { return t&(logged|queries) != 0 && t&outside == 0 }

func handle[Q, R any](s *Service, op Op[Q, R], t traits, run func(*call, Q) (R, error)) {
	s.handlers[string(op)] = handler{traits: t, run: func(c *call, body []byte) ([]byte, error) {
		var request Q
		if err := json.Unmarshal(body, &request); err != nil {
			return nil, fmt.Errorf("reading the request: %w", err)
		}
		var result R
		return s.answer(c, query{string(op), request}, t, &result, func() (err error) {
			result, err = run(c, request)
			return err
		})
	}}
}

// answer calls run, which fills result in, with all that every operation needs around that.
func (s *Service) answer(c *call, q query, t traits, result document, run func() error) (_ []byte, err error) {
	if t.awaitsDevices() {
		err = s.pool.CheckHostRoom()
	}
	if err == nil {
		err = run()
	}
	if named, ok := q.request.(namer); ok && errors.Is(err, pool.ErrNotFound) {
		err = fmt.Errorf("%w%s", err, named.hint(s.pool))
	}
	if t&logged != 0 {
		s.audit(c, q, err)
	}
	encoded, encodeErr := json.Marshal(result)
	return encoded, cmp.Or(err, encodeErr)
}

// Serve answers calls until ctx ends. It returns when the last one is over.
func (s *Service) Serve(ctx context.Context, listener net.Listener) {
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	running, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	defer cancel(nil)
	var calls sync.WaitGroup
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			break
		}
		if err != nil {
			s.host.Logger.Warn("cannot accept a command", "error", err)
			time.Sleep(stopGrace)
			continue
		}
		calls.Go(func() { s.serveCall(running, conn) })
	}
	defer time.AfterFunc(stopGrace, func() { cancel(errStopped) }).Stop()
	calls.Wait()
}

func (s *Service) serveCall(serving context.Context, conn net.Conn) {
	defer conn.Close()
	patience := awake.AfterFunc(requestTimeout, func() { _ = conn.SetReadDeadline(time.Now()) })
	defer context.AfterFunc(serving, func() {
		_ = conn.SetReadDeadline(time.Now())
		time.AfterFunc(stopGrace, func() { conn.Close() })
	})()
	w := newWire(conn)
	f, err := w.receive()
	if patience.Stop() >= requestTimeout || err != nil || f.kind != frameRequest {
		return
	}
	_ = conn.SetReadDeadline(time.Time{})
	var r request
	if w.send(frame{kind: frameAccepted, number: protocolVersion}) != nil || f.number != protocolVersion || json.Unmarshal(f.payload, &r) != nil {
		return
	}
	body, err := s.dispatch(serving, conn, w, r)
	if errors.Is(err, context.Canceled) && serving.Err() != nil {
		err = errStopped
	}
	_ = sendJSON(w, frameReply, 0, reply{body, toRemote(err)}) // only a client that is gone misses it
}

func (s *Service) dispatch(ctx context.Context, conn net.Conn, w *wire, r request) ([]byte, error) {
	h, known := s.handlers[r.Op]
	if !known && s.host.Endpoint.Locked {
		return nil, ErrServerLocked
	} else if !known {
		return nil, fmt.Errorf("the server does not know %q: restart it, so that it is of this version", r.Op)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if h.traits&uploads == 0 {
		go w.cancelOnHangUp(cancel)
	}
	if h.traits&settles != 0 && s.host.Settle != nil {
		// One stuck request must not hang the command. After the timeout, its client counts as connected.
		settling, stop := awake.WithTimeout(ctx, requestTimeout)
		_ = s.host.Settle(settling)
		stop()
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
	}
	c := &call{ctx: ctx, conn: conn, wire: w}
	stop := c.reportProgress()
	defer stop()
	if h.traits.awaitsDevices() {
		defer s.releaseIfStuck(c)()
	}
	return h.run(c, r.Body)
}

// releaseIfStuck answers a call that is cancelled while the pool waits for room under a device.
// A checkpoint cannot be given up, so the operation goes on without its client.
func (s *Service) releaseIfStuck(c *call) (stop func()) {
	ended := make(chan struct{})
	forget := context.AfterFunc(c.ctx, func() {
		for {
			select {
			case <-ended:
				return
			case <-time.After(progressInterval):
			}
			if cause := s.pool.CheckHostRoom(); cause != nil {
				err := fmt.Errorf("interrupted: %w; what the command has begun may then still take effect", cause)
				_ = sendJSON(c.wire, frameReply, 0, reply{Error: toRemote(err)}) // only a client that is gone misses it
				return
			}
		}
	})
	return func() {
		forget()
		close(ended)
	}
}

// call is one operation under way.
type call struct {
	ctx  context.Context
	conn net.Conn
	wire *wire

	mu          sync.Mutex
	done, total int64
	fresh       bool
}

// progress is a pool.Progress. It never waits for the client, who may be
// suspended.
func (c *call) progress(doneBytes, totalBytes int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.done, c.total, c.fresh = doneBytes, totalBytes, true
}

// hasProgressed reports whether the operation has done any of its long work.
func (c *call) hasProgressed() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.done > 0
}

// reportProgress sends the latest progress now and then, and a last time on stop.
func (c *call) reportProgress() (stop func()) {
	stopping := make(chan struct{})
	var reporter sync.WaitGroup
	reporter.Go(func() {
		for last := false; !last; {
			select {
			case <-time.After(progressInterval):
			case <-stopping:
				last = true
			}
			c.mu.Lock()
			done, total, fresh := c.done, c.total, c.fresh
			c.fresh = false
			c.mu.Unlock()
			if fresh && sendJSON(c.wire, frameProgress, done, total) != nil {
				return
			}
		}
	})
	return func() {
		close(stopping)
		reporter.Wait()
	}
}
