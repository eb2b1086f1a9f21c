package server

import (
	"context"
	"errors"
	"net"
	"sync"

	"github.com/coreos/go-systemd/v22/daemon"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
	"dedupvol/internal/service/metrics"
	"dedupvol/internal/service/pooldir"
	"dedupvol/internal/store/crypt"
)

// awaitKey returns the pool once `pool unlock` has opened it, or nil if ctx ends first. Meanwhile it
// answers commands and scrapes. NBD clients wait in their sockets' queues, as during any start.
func awaitKey(ctx context.Context, c Config, lock *pooldir.Lock, sockets *listeners, options pool.Options) (opened *pool.Pool) {
	waiting, stop := context.WithCancel(ctx)
	defer stop()
	if sockets.metrics != nil {
		web := newWebServer(c, metrics.LockedHandler())
		defer web.Close()
		early := lend(waiting, &sockets.metrics)
		go func() { _ = web.Serve(early) }() // it ends with the loan
	}
	var trying sync.Mutex
	service := control.NewLockedService(control.Host{Endpoint: sockets.endpoint(c), Logger: c.Logger}, func(secret crypt.Secret) (err error) {
		trying.Lock()
		defer trying.Unlock()
		if options.Key = pool.KeyOf(secret); opened == nil {
			opened, err = lock.Open(options)
		}
		if err == nil {
			stop() // before the answer, so that the next command is for the open pool
		}
		return err
	})
	c.Logger.Warn("the pool is encrypted, and waits for `dedupvol pool unlock`", "pool", string(c.Dir))
	// The start must not time out meanwhile, and `systemctl start` must return so that the key can be given.
	notify(c.Logger, daemon.SdNotifyReady+"\nSTATUS=Locked: run `dedupvol pool unlock`")
	service.Serve(ctx, lend(waiting, &sockets.control))
	notify(c.Logger, "STATUS=")
	return opened
}

// lend returns a listener that takes another's connections until ctx ends, and never closes
// that one. It replaces *owner with a listener that takes over from then on.
func lend(ctx context.Context, owner *net.Listener) net.Listener {
	shared := &sharedListener{Listener: *owner, accepted: make(chan accepted), closed: make(chan struct{})}
	*owner = shared
	go shared.acceptAll()
	return loan{shared, ctx}
}

type accepted struct {
	conn net.Conn
	err  error
}

// sharedListener accepts in a goroutine of its own, since only closing a listener ends a call to its Accept.
type sharedListener struct {
	net.Listener
	accepted chan accepted
	closed   chan struct{}
	closing  sync.Once
}

func (l *sharedListener) acceptAll() {
	for {
		conn, err := l.Listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		select {
		case l.accepted <- accepted{conn, err}:
		case <-l.closed:
			if conn != nil {
				conn.Close()
			}
			return
		}
	}
}

func (l *sharedListener) acceptUntil(ended <-chan struct{}) (net.Conn, error) {
	select {
	case a := <-l.accepted:
		return a.conn, a.err
	case <-ended:
		return nil, net.ErrClosed
	}
}

func (l *sharedListener) Accept() (net.Conn, error) { return l.acceptUntil(l.closed) }

func (l *sharedListener) Close() error {
	l.closing.Do(func() { close(l.closed) })
	return l.Listener.Close()
}

type loan struct {
	*sharedListener
	ctx context.Context
}

func (l loan) Accept() (net.Conn, error) {
	if l.ctx.Err() != nil {
		return nil, net.ErrClosed
	}
	return l.acceptUntil(l.ctx.Done())
}

func (loan) Close() error { return nil }
