package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"dedupvol/internal/fault"
	"dedupvol/internal/host/memlimit"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
)

const (
	pollInterval = 10 * time.Millisecond
	patience     = time.Second // how long a wait for the pool goes unmentioned
)

var errNotAccepted = errors.New("the server is stopping")

// Client runs operations on the pool in Dir, one at a time.
type Client struct {
	Dir pooldir.Dir
	// Options open the pool when no server runs. Their Key must remember its answer.
	Options pool.Options
	// Waiting, if set, is called once when the process with this id keeps the
	// pool locked for a while. An error ends the wait.
	Waiting func(pid int) error
	// Returning, if it has a path, is offered to the pool beside the listed devices.
	Returning pooldir.Return
	// ServerOnly makes a call fail with ErrNotServed where it would open the pool.
	ServerOnly bool

	local     *Service
	tasks     sync.WaitGroup // all that uses local
	stopLimit context.CancelFunc
}

// Release closes the pool, if this client opened it. It can be used again.
func (c *Client) Release() error {
	if c.local == nil {
		return nil
	}
	c.stopLimit()
	c.tasks.Wait()
	err := c.local.pool.Close()
	c.local.lock.Release()
	c.local = nil
	return err
}

// Claim locks the pool directory for the caller alone, and makes it if it does
// not exist. It waits for other commands, but not for a server that is running.
func (c *Client) Claim(ctx context.Context) (lock *pooldir.Lock, err error) {
	err = c.takeTurn(ctx, func() error {
		if lock, err = c.Dir.TryClaim(ctx); !errors.Is(err, pooldir.ErrLocked) {
			return err
		}
		conn, err := c.Dir.DialControl()
		if err != nil {
			return pooldir.ErrLocked
		}
		var server Endpoint
		if err := exchange(ctx, conn, query{string(Locate), None{}}, &server, streams{}); err != nil {
			return err
		}
		return fault.Newf(fault.ErrBusy, "the pool in %s is already served, by process %d: stop that server first, "+
			"or name another directory with --pool", c.Dir, server.PID)
	})
	return lock, err
}

// takeTurn repeats try while the pool is neither free nor served.
func (c *Client) takeTurn(ctx context.Context, try func() error) error {
	mention := time.After(patience)
	for ctx.Err() == nil {
		if err := try(); !errors.Is(err, pooldir.ErrLocked) && !errors.Is(err, errNotAccepted) {
			return err
		}
		select {
		case <-time.After(pollInterval):
		case <-mention:
			if c.Waiting != nil {
				if err := c.Waiting(c.Dir.Holder()); err != nil {
					return err
				}
			}
		}
	}
	return context.Cause(ctx)
}

// inspecting reports whether this client has the pool open in a way that refuses writes.
func (c *Client) inspecting() bool { return c.local != nil && c.local.pool.Inspecting() }

// connect reaches the server, or else opens the pool. onlyReads describes the call to come.
func (c *Client) connect(ctx context.Context, onlyReads bool) (*net.UnixConn, error) {
	if c.inspecting() && !onlyReads {
		if err := c.Release(); err != nil {
			return nil, err
		}
	}
	if c.local == nil {
		if conn, err := c.Dir.DialControl(); err == nil {
			return conn, nil
		}
		if c.ServerOnly {
			return nil, ErrNotServed
		}
		if c.Options.Key.Secret != nil && c.Dir.Encrypted() {
			// Other commands must not wait while a passphrase is typed. The opening asks
			// again, and reports a failure.
			_, _ = c.Options.Key.Secret()
		}
		lock, err := c.Dir.TryLock(ctx)
		if err != nil {
			return nil, err
		}
		options := c.Options
		options.Inspect = onlyReads
		p, err := lock.OpenWith(c.Returning, options)
		if err != nil {
			lock.Release()
			return nil, err
		}
		c.local = NewService(p, lock, Host{})
		limiting, stop := context.WithCancel(context.Background())
		c.stopLimit = stop
		c.tasks.Go(func() { memlimit.Follow(limiting, p.MemoryBudget) })
	}
	near, far, err := socketPair()
	if err != nil {
		return nil, fmt.Errorf("making a socket pair: %w", err)
	}
	c.tasks.Go(func() { c.local.serveCall(context.Background(), far) })
	return near, nil
}

func socketPair() (near, far *net.UnixConn, err error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, err
	}
	var conns [2]*net.UnixConn
	for i, fd := range fds {
		f := os.NewFile(uintptr(fd), "control")
		defer f.Close()
		conn, err := net.FileConn(f)
		if err != nil {
			return nil, nil, err
		}
		conns[i] = conn.(*net.UnixConn)
	}
	return conns[0], conns[1], nil
}

// Call runs the operation. Ending ctx cancels it, and if the call opened the pool,
// also limits all later waits for its devices. Progress may be nil.
func (op Op[Q, R]) Call(ctx context.Context, c *Client, request Q, progress pool.Progress) (R, error) {
	return op.stream(ctx, c, request, streams{progress: progress})
}

// streams are what a call exchanges besides its request and reply.
type streams struct {
	progress pool.Progress
	receive  func(frame) error
	upload   func(*wire) error
}

func (op Op[Q, R]) stream(ctx context.Context, c *Client, request Q, s streams) (result R, err error) {
	err = c.call(ctx, query{string(op), request}, &result, s)
	return result, err
}

// call carries out a query, and decodes its answer into what result points at.
func (c *Client) call(ctx context.Context, q query, result document, s streams) error {
	if err := c.checkServer(ctx, q); err != nil {
		return err
	}
	presetAnswer(result)
	onlyReads := q.onlyReads()
	try := func() error {
		conn, err := c.connect(ctx, onlyReads)
		if err != nil {
			return err
		}
		return exchange(ctx, conn, q, result, s)
	}
	err := c.takeTurn(ctx, try)
	if errors.Is(err, pool.ErrReadOnly) && c.inspecting() {
		// After a crash, a query of the Backlog has to take a checkpoint before it starts.
		onlyReads = false
		err = c.takeTurn(ctx, try)
	}
	return err
}

// exchange makes one call on conn, and closes it.
func exchange(ctx context.Context, conn *net.UnixConn, q query, result document, s streams) error {
	defer conn.Close()
	body, err := json.Marshal(q.request)
	if err != nil {
		return err
	}
	w := newWire(conn)
	if err := sendJSON(w, frameRequest, protocolVersion, request{q.op, body}); err != nil {
		return errNotAccepted
	}
	defer context.AfterFunc(ctx, func() {
		_ = conn.CloseWrite()
		// Whoever set a deadline does not wait past it for a server that is frozen.
		if errors.Is(context.Cause(ctx), context.DeadlineExceeded) {
			_ = conn.SetDeadline(time.Now().Add(stopGrace))
		}
	})()
	accepted, err := w.receive()
	if err != nil {
		return errNotAccepted
	}
	if accepted.kind != frameAccepted || accepted.number != protocolVersion {
		return errors.New("the server is of another version of dedupvol: restart it")
	}
	if s.upload != nil {
		// If the server hung up, its reply says why.
		if err := s.upload(w); err != nil && !errors.Is(err, errHungUp) {
			_ = conn.CloseWrite()
			_ = await(w, result, s) // so that the server has undone its part on return
			return err
		}
	}
	return await(w, result, s)
}

func await(w *wire, result document, s streams) error {
	for {
		f, err := w.receive()
		if err != nil {
			return fmt.Errorf("lost the server before it answered (%w): see its log, and look whether the command took effect", err)
		}
		switch {
		case f.kind == frameReply:
			var r reply
			if err := json.Unmarshal(f.payload, &r); err != nil {
				return err
			}
			if err := json.Unmarshal(r.Body, result); err != nil || r.Error == nil {
				return err
			}
			return r.Error
		case f.kind == frameProgress:
			var total int64
			if err = json.Unmarshal(f.payload, &total); err == nil && s.progress != nil {
				s.progress(f.number, total)
			}
		case s.receive != nil:
			err = s.receive(f)
		}
		if err != nil {
			return err
		}
	}
}
