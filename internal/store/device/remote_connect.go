package device

// This file makes a remote device's connections. A new one takes the place of
// the old only if it plainly leads to the same disk.

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"time"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/awake"
	"dedupvol/internal/store/nbdclient"
)

// growthCheckTime is how long Size waits for a second connection.
const growthCheckTime = 2 * time.Second

func dialExport(ctx context.Context, uri string, transport nbdclient.Connector) (*nbdclient.Client, error) {
	client, err := nbdclient.DialOver(ctx, uri, transport)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		// The error must not match fs.ErrNotExist, or the caller would create a file of that name.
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

func (r *remote) OnReconnect(logger *slog.Logger, check func(Reader) error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.logger, r.check = logger, check
}

func (r *remote) log() *slog.Logger {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.logger
}

func (r *remote) redial(knownSize int64) error {
	client, err := dialExport(r.life, r.uri, r.transport)
	if err != nil {
		return err
	}
	defer context.AfterFunc(r.life, client.Abort)()
	err = r.verify(client, knownSize)
	if err == nil {
		err = r.awaitQuarantine(client, knownSize)
	}
	if err == nil {
		err = r.unflushed.sendAgain(client)
	}
	if err == nil {
		err = r.install(client)
	}
	if err != nil {
		err = errors.Join(err, client.Close())
		r.noteEnd(client)
	}
	return err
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

// install makes a connection the one that calls use.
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
	ctx, cancel := awake.WithTimeout(r.life, growthCheckTime)
	defer cancel()
	spare, err := dialExport(ctx, r.uri, r.transport)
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
