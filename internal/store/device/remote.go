package device

// A server that goes away takes its cache with it. So a remote device keeps
// what was written since its last flush, and sends that again on a new
// connection before any call may use it. Calls wait for that, up to the URI's
// timeout, and then fail with ErrUnreachable.
//
// Invariant: a write that returned is either covered by an answered flush, or
// kept in unflushed.

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/awake"
	"dedupvol/internal/store/nbdclient"
)

// Remote is a device behind a connection, which can be lost and made again.
type Remote interface {
	Device
	// Connected reports whether the device has a connection. It never blocks.
	Connected() bool
	// Stalled is how long the device has been without a connection, or has
	// owed an answer, while this process ran. It is 0 normally, and never blocks.
	// A discard does not count, since a sound store may take long over one.
	Stalled() time.Duration
	// Quarantine is how long after the end of its connection a write or discard
	// that got no answer may still be carried out.
	Quarantine() time.Duration
	// Abort makes all waiting and later calls fail with ErrUnreachable.
	Abort()
	// Done is closed by Abort and by Close.
	Done() <-chan struct{}
	// LimitWaiting is for a process that has been asked to stop. From then on,
	// the device is aborted soon after it stalls, rather than at its timeout.
	LimitWaiting()
	// OnReconnect sets where lost and new connections are logged, and a check
	// that each new connection must pass before anything is written to it.
	OnReconnect(logger *slog.Logger, check func(Reader) error)
}

// Reader is the reading half of a Device.
type Reader interface {
	ReadAt(p []byte, off int64) error
}

// remote is an NBD export. Its locks are listed in the order they are taken.
type remote struct {
	uri       string
	timeout   time.Duration
	transport nbdclient.Connector
	unlock    func() error

	life   context.Context // ends with Abort or Close; its cause fails every call
	end    context.CancelCauseFunc
	keeper sync.WaitGroup
	// quarantineEnd is when a new connection may be used. Only the keeper touches it.
	quarantineEnd time.Time

	callMu     sync.RWMutex  // shared by requests; held alone to change connections
	flushing   chan struct{} // holds a token while a flush runs, so that one does at a time
	unflushed  unflushedWrites
	heads      knownHeads
	fatalTrims atomic.Int32 // see fatalTrimLimit

	mu       sync.Mutex // never held while waiting
	client   *nbdclient.Client
	replaced chan struct{} // closed when client is
	outage   outage
	check    func(Reader) error
	logger   *slog.Logger
	syncErr  error // fails every later Sync
	writeErr error // fails every later write and discard
	closed   bool
}

func openRemote(uri string) (Device, error) {
	unlock, err := lockExport(uri)
	if err != nil {
		return nil, err
	}
	return newRemote(uri, nil, unlock)
}

// OpenOver opens an NBD export over the caller's transport, such as a simulated
// network. It takes no lock on this host.
func OpenOver(uri string, transport nbdclient.Connector) (Device, error) {
	return newRemote(uri, transport, func() error { return nil })
}

func newRemote(uri string, transport nbdclient.Connector, unlock func() error) (Device, error) {
	client, err := dialExport(context.Background(), uri, transport)
	if err != nil {
		return nil, errors.Join(err, unlock())
	}
	r := &remote{
		uri: uri, timeout: client.Timeout(), transport: transport, unlock: unlock, client: client,
		flushing: make(chan struct{}, 1), replaced: make(chan struct{}), logger: slog.New(slog.DiscardHandler),
	}
	r.life, r.end = context.WithCancelCause(context.Background())
	// An earlier owner's unflushed writes must be durable before we write anything that depends on them.
	if err := client.Flush(); err != nil {
		return nil, errors.Join(fmt.Errorf("sync %s: %w", uri, err), r.Close())
	}
	// If the first sector is unreadable, the device still works, but no new connection can be verified.
	if head, err := readHead(client); err == nil {
		r.heads.versions = [][]byte{head}
	}
	r.keeper.Go(r.keepConnected)
	return r, nil
}

// do runs call until it ends on a live connection, or the timeout has passed.
func (r *remote) do(call func(*nbdclient.Client) error) error {
	waited := awake.Start()
	defer waited.Stop()
	for {
		if err := r.awaitConnection(waited); err != nil {
			return err
		}
		if ended, err := r.try(call); ended {
			return err
		}
		// A request that brings down every connection must not be sent for ever.
		if waited.Elapsed() >= r.timeout {
			return r.unreachable()
		}
	}
}

func (r *remote) try(call func(*nbdclient.Client) error) (ended bool, err error) {
	r.callMu.RLock()
	defer r.callMu.RUnlock()
	client := r.current()
	if client.Err() != nil || r.life.Err() != nil {
		return false, nil
	}
	err = call(client)
	return err == nil || client.Err() == nil, err
}

func (r *remote) current() *nbdclient.Client {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.client
}

func (r *remote) named(err error) error {
	if err == nil || errors.Is(err, ErrUnreachable) {
		return err
	}
	return fmt.Errorf("%s: %w", r.uri, err)
}

func (r *remote) ReadAt(p []byte, off int64) error {
	return r.named(r.do(func(c *nbdclient.Client) error { return c.ReadAt(p, off) }))
}

func (r *remote) HostFreeBytes() (bytes int64, known bool) { return 0, false }

// TryReadAt always fails, since every read waits for the server.
func (r *remote) TryReadAt([]byte, int64) bool { return false }

// change is like do, for a call that alters the export. If such a call times out, the
// server may still carry it out later, so all further writes are refused.
func (r *remote) change(call func(*nbdclient.Client) error) error {
	r.mu.Lock()
	err := r.writeErr
	r.mu.Unlock()
	if err != nil {
		return err
	}
	sent := false
	err = r.named(r.do(func(c *nbdclient.Client) error {
		sent = true
		return call(c)
	}))
	if sent && errors.Is(err, ErrUnreachable) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.writeErr = err
	}
	return err
}

func (r *remote) WriteAt(p []byte, off int64) error {
	return r.change(func(c *nbdclient.Client) error {
		if err := r.heads.write(c, p, off); err != nil {
			return err
		}
		if number, kept := r.unflushed.keep(p, off); !kept {
			return r.flush(c, number)
		}
		return nil
	})
}

// fatalTrimLimit is how many connections in a row may end under a trim before a device
// sends no more of them. One may be chance.
const fatalTrimLimit = 2

var errTrimsAreFatal = errors.New("trims end its connections, so no more are sent")

// Discard is not sent again after a restart, since what it leaves is undefined.
func (r *remote) Discard(off, length int64) error {
	return r.change(func(c *nbdclient.Client) error {
		if r.fatalTrims.Load() >= fatalTrimLimit {
			return errTrimsAreFatal
		}
		err := c.Trim(off, length)
		if c.Err() == nil {
			r.fatalTrims.Store(0)
		} else {
			r.fatalTrims.Add(1)
		}
		return err
	})
}

// Writeback has no counterpart in NBD.
func (r *remote) Writeback(_, _ int64) {}

// Reserve has no counterpart in NBD that leaves the bytes alone.
func (r *remote) Reserve(_, _ int64) error { return context.Cause(r.life) }

// Sync needs no server if all writes have been flushed.
func (r *remote) Sync() error {
	if err := context.Cause(r.life); err != nil {
		return err
	}
	last := r.unflushed.last()
	if err := r.syncFailure(); err != nil || r.unflushed.isFlushed(last) {
		return err
	}
	return r.named(r.do(func(c *nbdclient.Client) error { return r.flush(c, last) }))
}

func (r *remote) syncFailure() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.syncErr
}

// flush makes the writes up to a number durable. Callers who wait together
// share one request.
func (r *remote) flush(c *nbdclient.Client, through writeNumber) error {
	r.flushing <- struct{}{}
	defer func() { <-r.flushing }()
	if err := r.syncFailure(); err != nil || r.unflushed.isFlushed(through) {
		return err
	}
	return r.sendFlush(c)
}

// sendFlush is called with the token in flushing held. A server that fails a flush may have
// dropped the writes and will not report that twice, so the error is kept for every later Sync.
func (r *remote) sendFlush(c *nbdclient.Client) error {
	covered, head := r.unflushed.last(), r.heads.settled()
	err := c.Flush()
	if err == nil {
		r.unflushed.forget(covered)
		r.heads.forgetBefore(head)
	} else if c.Err() == nil && !r.unflushed.isFlushed(r.unflushed.last()) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.syncErr = fmt.Errorf("sync: %w", err)
	}
	return err
}

// writeThrough writes and flushes. The write is not kept, and its failure
// leaves the device usable.
func (r *remote) writeThrough(p []byte, off int64) error {
	return r.named(r.do(func(c *nbdclient.Client) error {
		if err := c.WriteAt(p, off); err != nil {
			return err
		}
		r.flushing <- struct{}{}
		defer func() { <-r.flushing }()
		return r.sendFlush(c)
	}))
}

// Size notices growth after a reconnection, and on a server that invites a
// second connection. NBD tells the size once per connection, and a server that
// takes a single client may exit when that one leaves. Without a connection it
// gives the last size known.
func (r *remote) Size() (int64, error) {
	err := context.Cause(r.life)
	if client := r.current(); err == nil && client.CanMultiConn() && r.Connected() && r.Stalled() == 0 {
		err = r.followGrowth(client)
	}
	if err != nil {
		return 0, fmt.Errorf("find the size of %s: %w", r.uri, err)
	}
	return r.current().Size(), nil
}

// Resize waits for a connection, since a server is often restarted to show growth.
func (r *remote) Resize(size int64) error {
	waited := awake.Start()
	defer waited.Stop()
	if err := r.awaitConnection(waited); err != nil {
		return err
	}
	return checkHolds(r, r.uri, size)
}

func (r *remote) Abort() {
	r.end(fault.Newf(ErrUnreachable, "%s is unreachable, and is no longer waited for", r.uri))
	r.current().Abort()
}

func (r *remote) Done() <-chan struct{} { return r.life.Done() }

// Close does not flush, and fails the calls that are waiting.
func (r *remote) Close() error {
	r.mu.Lock()
	closed := r.closed
	r.closed = true
	r.mu.Unlock()
	if closed {
		return fmt.Errorf("close %s: %w", r.uri, fs.ErrClosed)
	}
	r.end(fs.ErrClosed)
	// No new connection is installed once r.life has ended, so closing this one is enough.
	err := r.current().Close()
	r.keeper.Wait()
	r.callMu.Lock()
	defer r.callMu.Unlock()
	return errors.Join(err, r.unflushed.free(), r.unlock())
}
