package device

// This file makes a remote device's connections. A new one takes the place of
// the old only if it plainly leads to the same disk.

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/nbdclient"
)

const (
	// growthCheckTime is how long Size waits for a second connection.
	growthCheckTime = 2 * time.Second

	firstRedialPause = 10 * time.Millisecond
	lastRedialPause  = 500 * time.Millisecond

	// How long a device may stall after LimitWaiting. One that is connected may
	// only be slow, in the middle of a large flush.
	stopWaitDisconnected = 5 * time.Second
	stopWaitConnected    = 30 * time.Second
)

// claimExport keeps an export from being opened twice on this host, by holding
// an abstract socket that is named after it. NBD itself has no locks.
func claimExport(uri string) (io.Closer, error) {
	identity, err := nbdclient.Identity(uri)
	if err != nil {
		return nil, err
	}
	var claim io.Closer
	err = outwait(unix.EADDRINUSE, func() (err error) {
		claim, err = net.ListenPacket("unixgram", fmt.Sprintf("@dedupvol-export-%x", sha256.Sum256([]byte(identity))))
		return err
	})
	if errors.Is(err, unix.EADDRINUSE) {
		return nil, inUse(uri, "it was given twice, or another dedupvol on this host has it open")
	}
	if err != nil {
		return nil, fmt.Errorf("lock %s: %w", uri, err)
	}
	return claim, nil
}

func dialExport(ctx context.Context, uri string) (*nbdclient.Client, error) {
	client, err := nbdclient.Dial(ctx, uri)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		// A missing socket or certificate must not pass for a file to be created.
		return nil, errors.New(err.Error())
	case err != nil:
		return nil, err
	case client.ReadOnly():
		err = fmt.Errorf("%s is read-only: export it for writing", uri)
	case !client.CanFlush():
		err = fmt.Errorf("%s cannot flush, so no write to it is safe from a crash: use a server that offers flushing", uri)
	default:
		return client, nil
	}
	return nil, errors.Join(err, client.Close())
}

// outage is the time since a connection ended. It is zero while there is one.
type outage struct {
	since time.Time // when the server last answered in good time
	cause error     // why the latest attempt to connect failed
}

func (r *remote) Connected() bool { return r.current().Err() == nil }

func (r *remote) Stalled() time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.outage.since.IsZero() {
		return time.Since(r.outage.since)
	}
	if waiting := r.client.Waiting(); waiting > usualWait {
		return waiting
	}
	return 0
}

func (r *remote) OnReconnect(logger *slog.Logger, check func(Reader) error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.logger, r.check = logger, check
}

func (r *remote) LimitWaiting() {
	go func() {
		for r.life.Err() == nil {
			if stalled := r.Stalled(); stalled > stopWaitConnected || stalled > stopWaitDisconnected && !r.Connected() {
				r.Abort()
			}
			time.Sleep(100 * time.Millisecond)
		}
	}()
}

// awaitConnection waits until the timeout has passed since the call began, or
// since the outage did. So late in an outage, calls fail at once.
func (r *remote) awaitConnection(began time.Time) error {
	for r.life.Err() == nil {
		r.mu.Lock()
		client, replaced := r.client, r.replaced
		r.mu.Unlock()
		if client.Err() == nil {
			return nil
		}
		select {
		case <-replaced:
		case <-r.life.Done():
		case <-time.After(r.timeout - max(time.Since(began), r.Stalled())):
			return r.unreachable()
		}
	}
	return context.Cause(r.life)
}

func (r *remote) unreachable() error {
	if err := context.Cause(r.life); err != nil {
		return err
	}
	return fault.Newf(ErrUnreachable, "%s is unreachable after %v: %w", r.uri, r.timeout, r.outageCause())
}

func (r *remote) outageCause() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return cmp.Or(r.outage.cause, r.client.Err(), errors.New("its connections keep breaking"))
}

// keepConnected replaces each connection that ends. It goes on past the
// timeout, so that a store which returns late is used again.
func (r *remote) keepConnected() {
	for {
		lost := r.current()
		select {
		case <-lost.Done():
		case <-r.life.Done():
		}
		if r.life.Err() != nil {
			return
		}
		// This waits for the requests on the old connection, and for a move to a
		// grown export. Afterwards unflushed has every write that was answered.
		r.callMu.Lock()
		moved := r.current() != lost
		r.callMu.Unlock()
		if !moved {
			r.reconnect(lost)
		}
	}
}

func (r *remote) reconnect(lost *nbdclient.Client) {
	since := time.Now().Add(-lost.Waiting())
	r.mu.Lock()
	r.outage = outage{since, lost.Err()}
	logger := r.logger
	r.mu.Unlock()
	logger.Warn("lost the connection to a device; its requests wait", "device", r.uri, "timeout", r.timeout, "cause", lost.Err())
	alarm := time.AfterFunc(r.timeout-time.Since(since), func() {
		logger.Error("a device is unreachable; its requests fail until it is back", "device", r.uri, "cause", r.outageCause())
	})
	defer alarm.Stop()
	for pause := firstRedialPause; ; pause = min(2*pause, lastRedialPause) {
		select {
		case <-r.life.Done():
			return
		case <-time.After(pause):
		}
		err := r.redial(lost.Size())
		if err == nil {
			logger.Info("connected again to a device", "device", r.uri, "after", time.Since(since).Round(time.Millisecond))
			return
		}
		r.mu.Lock()
		r.outage.cause = err
		r.mu.Unlock()
	}
}

func (r *remote) redial(knownSize int64) error {
	client, err := dialExport(r.life, r.uri)
	if err != nil {
		return err
	}
	defer context.AfterFunc(r.life, client.Abort)()
	err = r.verify(client, knownSize)
	if err == nil {
		err = r.unflushed.sendAgain(client)
	}
	if err == nil {
		err = r.install(client)
	}
	if err != nil {
		return errors.Join(err, client.Close())
	}
	return nil
}

// verify checks that a new connection leads to the disk that the last one did.
func (r *remote) verify(client *nbdclient.Client, knownSize int64) error {
	if client.Size() < knownSize {
		return fmt.Errorf("the export has shrunk from %v to %v", fault.Size(knownSize), fault.Size(client.Size()))
	}
	head, err := readHead(client)
	if err != nil {
		return fmt.Errorf("on a new connection: %w", err)
	}
	r.mu.Lock()
	check := r.check
	r.mu.Unlock()
	if !r.heads.include(head) {
		return errors.New("a new connection shows other content: check which disk the server exports")
	}
	if check != nil {
		return check(client)
	}
	return nil
}

// install gives a connection to the calls.
func (r *remote) install(client *nbdclient.Client) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := context.Cause(r.life); err != nil {
		return err
	}
	close(r.replaced)
	r.client, r.replaced, r.outage = client, make(chan struct{}), outage{}
	return nil
}

// followGrowth moves to a new connection if that shows the same export, larger.
// The server has promised one cache behind both, so nothing is sent again.
func (r *remote) followGrowth(known *nbdclient.Client) error {
	ctx, cancel := context.WithTimeout(r.life, growthCheckTime)
	defer cancel()
	spare, err := dialExport(ctx, r.uri)
	if err != nil {
		return nil //nolint:nilerr // a server may limit its clients
	}
	retired := spare
	defer func() { _ = retired.Close() }()
	if spare.Size() == known.Size() {
		return nil
	}
	defer context.AfterFunc(r.life, spare.Abort)()
	if err := r.verify(spare, known.Size()); err != nil {
		return err
	}
	r.callMu.Lock()
	defer r.callMu.Unlock()
	// An answer on the old connection proves that the server did not restart
	// before the new one was made.
	if _, err := readHead(known); err != nil || r.current() != known {
		return nil //nolint:nilerr // the next connection brings the size
	}
	if err := r.install(spare); err != nil {
		return err
	}
	retired = known
	return nil
}
