package device

// A server that goes away takes its cache with it, and may still carry out a
// request that it never answered. So a new connection replaces a lost one only
// if every change ever started was covered by a flush, and the export has the
// same size and the same first bytes, which hold the pool's label. Otherwise
// the device fails for good.

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"dedupvol/internal/store/nbdclient"
)

const (
	headBytes = 4 * kib
	// growthCheckTime is how long Size waits for a second connection.
	growthCheckTime = 2 * time.Second
)

// remote is an NBD export. Its locks are listed in the order they are taken.
type remote struct {
	uri   string
	claim io.Closer

	callMu sync.RWMutex // shared by calls; held alone to retire a live connection
	syncMu sync.Mutex   // lets one flush run at a time

	mu     sync.Mutex
	client *nbdclient.Client
	// Counts of writes and discards: begun, returned, and covered by a flush.
	started, finished, flushed uint64

	head        []byte // the first bytes at the last flush; nil if unreadable
	headChanged bool
	syncErr     error // fails every later Sync
	fatal       error // fails every later call
	redialErr   error
	redialEnded time.Time
}

func openRemote(uri string) (Device, error) {
	claim, err := claimExport(uri)
	if err != nil {
		return nil, err
	}
	client, err := dialExport(context.Background(), uri)
	if err != nil {
		return nil, errors.Join(err, claim.Close())
	}
	// What an earlier owner left unflushed counts as one change of ours.
	r := &remote{uri: uri, claim: claim, client: client, started: 1, finished: 1, headChanged: true}
	if err := r.Sync(); err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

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

func readHead(client *nbdclient.Client) ([]byte, error) {
	head := make([]byte, min(headBytes, client.Size()))
	if err := client.ReadAt(head, 0); err != nil {
		return nil, err
	}
	return head, nil
}

// connection returns a live connection. A caller that will change the export
// through it must call finishChange.
func (r *remote) connection(forChange bool) (*nbdclient.Client, error) {
	arrived := time.Now()
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.fatal != nil {
		return nil, r.fatal
	}
	if r.client.Err() != nil {
		// Those who waited through an attempt share its failure.
		if r.redialErr == nil || !arrived.Before(r.redialEnded) {
			r.redialErr, r.redialEnded = r.redial(), time.Now()
		}
		if r.redialErr != nil {
			return nil, r.redialErr
		}
	}
	if forChange {
		r.started++
	}
	return r.client, nil
}

// redial needs mu. While the server is merely away, its error is not final.
func (r *remote) redial() error {
	lost := r.client.Err()
	giveUp := func(reason string) error {
		r.fatal = fmt.Errorf("%w; %s: check the server, then open the pool again", lost, reason)
		return r.fatal
	}
	if r.started != r.flushed {
		return giveUp("writes that were not flushed may be gone")
	}
	client, err := dialExport(context.Background(), r.uri)
	if err != nil {
		return fmt.Errorf("%w; %w", lost, err)
	}
	head, err := readHead(client)
	switch {
	case err != nil:
		err = fmt.Errorf("%w; on a new connection: %w", lost, err)
	case client.Size() != r.client.Size():
		err = giveUp(fmt.Sprintf("the export came back with %d bytes, not %d", client.Size(), r.client.Size()))
	case !r.sameHead(head):
		err = giveUp("the export came back with other content")
	default:
		r.client, client = client, r.client
	}
	return errors.Join(err, client.Close())
}

// sameHead needs mu.
func (r *remote) sameHead(head []byte) bool { return r.head != nil && bytes.HasPrefix(head, r.head) }

// repeatable runs a call that changes nothing, and runs it once more if the
// connection was lost under it.
func (r *remote) repeatable(call func(*nbdclient.Client) error) (err error) {
	for range 2 {
		var client *nbdclient.Client
		if client, err = r.connection(false); err != nil {
			return err
		}
		if err = call(client); err == nil || client.Err() == nil {
			break
		}
	}
	return err
}

func (r *remote) change(operation string, off, length int64, call func(*nbdclient.Client) error) error {
	r.callMu.RLock()
	defer r.callMu.RUnlock()
	client, err := r.connection(true)
	if err != nil {
		return rangeError(operation, r.uri, off, length, err)
	}
	defer r.finishChange(off)
	if err := call(client); err != nil {
		return fmt.Errorf("%s: %w", r.uri, err)
	}
	return nil
}

func (r *remote) finishChange(off int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.finished++
	r.headChanged = r.headChanged || off < headBytes
}

func (r *remote) ReadAt(p []byte, off int64) error {
	r.callMu.RLock()
	defer r.callMu.RUnlock()
	var readErr error
	err := r.repeatable(func(c *nbdclient.Client) error {
		readErr = c.ReadAt(p, off)
		return readErr
	})
	if err != nil && errors.Is(err, readErr) { // the client has named the range
		return fmt.Errorf("%s: %w", r.uri, err)
	}
	return rangeError("read", r.uri, off, int64(len(p)), err)
}

// TryReadAt always fails, since every read waits for the server.
func (r *remote) TryReadAt([]byte, int64) bool { return false }

func (r *remote) WriteAt(p []byte, off int64) error {
	return r.change("write", off, int64(len(p)), func(c *nbdclient.Client) error { return c.WriteAt(p, off) })
}

func (r *remote) Discard(off, length int64) error {
	return r.change("trim", off, length, func(c *nbdclient.Client) error { return c.Trim(off, length) })
}

// Writeback has no counterpart in NBD.
func (r *remote) Writeback(_, _ int64) {}

// Reserve has no counterpart in NBD that leaves the bytes alone.
func (r *remote) Reserve(_, _ int64) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.fatal
}

func (r *remote) Sync() error {
	r.callMu.RLock()
	defer r.callMu.RUnlock()
	return r.flush()
}

func (r *remote) flush() error {
	r.syncMu.Lock()
	defer r.syncMu.Unlock()
	r.mu.Lock()
	covered, head, headChanged, err := r.finished, r.head, r.headChanged, r.syncErr
	r.headChanged = false
	r.mu.Unlock()
	if err != nil {
		return err
	}
	err = r.repeatable(func(c *nbdclient.Client) error {
		if headChanged {
			// One bad sector must not fail the device; it only rules out reconnecting.
			head, _ = readHead(c)
		}
		return c.Flush()
	})
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		r.flushed, r.head = covered, head
		return nil
	}
	err = fmt.Errorf("sync %s: %w", r.uri, err)
	if r.started != r.flushed {
		r.syncErr = err
	}
	return err
}

// Size notices growth only on a server that invites a second connection. NBD
// tells the size once per connection, and a server that takes a single client
// may exit when that one leaves.
func (r *remote) Size() (int64, error) {
	client, err := r.connection(false)
	if err == nil && client.CanMultiConn() {
		client, err = r.followGrowth(client)
	}
	if err != nil {
		return 0, fmt.Errorf("find the size of %s: %w", r.uri, err)
	}
	return client.Size(), nil
}

// followGrowth moves to a new connection if that shows the same export, larger.
// It returns the connection in use.
func (r *remote) followGrowth(known *nbdclient.Client) (*nbdclient.Client, error) {
	ctx, cancel := context.WithTimeout(context.Background(), growthCheckTime)
	defer cancel()
	spare, err := dialExport(ctx, r.uri)
	if err != nil {
		return r.connection(false) // a server may limit its clients
	}
	defer func() { _ = spare.Close() }()
	if spare.Size() < known.Size() {
		return nil, fmt.Errorf("the export has shrunk from %d to %d bytes", known.Size(), spare.Size())
	}
	if spare.Size() == known.Size() {
		return known, nil
	}

	r.callMu.Lock()
	defer r.callMu.Unlock()
	if err := r.flush(); err != nil {
		return nil, err
	}
	head, err := readHead(spare)
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.sameHead(head) {
		return nil, errors.New("a new connection shows a larger export with other content: check the server")
	}
	if spare.Size() > r.client.Size() {
		r.client, spare = spare, r.client
	}
	return r.client, nil
}

func (r *remote) Resize(size int64) error { return checkHolds(r, r.uri, size) }

func (r *remote) Close() error {
	r.callMu.Lock()
	defer r.callMu.Unlock()
	r.mu.Lock()
	defer r.mu.Unlock()
	if errors.Is(r.fatal, fs.ErrClosed) {
		return fmt.Errorf("close %s: %w", r.uri, r.fatal)
	}
	r.fatal = fs.ErrClosed
	return errors.Join(r.client.Close(), r.claim.Close())
}
