package image

import (
	"bytes"
	"context"
	"fmt"

	"golang.org/x/sync/errgroup"

	"dedupvol/internal/service/control"
	"dedupvol/internal/store/nbdclient"
)

const (
	requestsInFlight = 16
	maxZeroBytes     = 1 << 30 // in one request, so that a slow one can be interrupted
	compareBytes     = 1 << 20 // in one read of what should be zeroes
)

// Remote is an NBD export as a control.Target. The ranges of one copy never overlap,
// so their order does not matter.
type Remote struct {
	uri      string
	client   *nbdclient.Client
	requests *errgroup.Group
	failed   context.Context // ends with the first failure among requests
	unwatch  func() bool
	zeroes   []byte
}

// Dial opens an NBD export for writing. An export that offers no flush is
// taken to have no cache to flush.
func Dial(ctx context.Context, uri string) (*Remote, error) {
	client, err := nbdclient.Dial(ctx, uri)
	if err != nil {
		return nil, err
	}
	if client.ReadOnly() {
		client.Close()
		return nil, fmt.Errorf("%s is read-only: name an export that can be written", uri)
	}
	o := &Remote{uri: uri, client: client, zeroes: make([]byte, compareBytes)}
	o.unwatch = context.AfterFunc(ctx, func() { client.Close() }) // ends requests that hang
	o.startBatch()
	return o, nil
}

func (o *Remote) startBatch() {
	o.requests, o.failed = errgroup.WithContext(context.Background())
	o.requests.SetLimit(requestsInFlight)
}

// start runs a request in the background, and returns the failure of an earlier one.
func (o *Remote) start(request func() error) error {
	o.requests.Go(func() error {
		if err := context.Cause(o.failed); err != nil {
			return err
		}
		return request()
	})
	return context.Cause(o.failed)
}

// Wait returns once all requests are answered.
func (o *Remote) Wait() error {
	defer o.startBatch()
	return o.requests.Wait()
}

// Begin refuses an export that is too small.
func (o *Remote) Begin(size int64) error { return checkRoom(o.uri, o.client.Size(), size) }

// Data starts a write.
func (o *Remote) Data(p []byte, off int64) error {
	p = bytes.Clone(p)
	return o.start(func() error { return o.named(o.client.WriteAt(p, off)) })
}

// Zeroes starts to zero a range.
func (o *Remote) Zeroes(off, length int64) (err error) {
	for done := int64(0); done < length && err == nil; done += maxZeroBytes {
		err = o.start(func() error { return o.named(o.client.WriteZeroes(off+done, min(length-done, maxZeroBytes))) })
	}
	return err
}

// MismatchError says that an export does not hold what was expected.
type MismatchError struct{ Offset int64 }

func (e MismatchError) Error() string { return fmt.Sprintf("it differs at offset %d", e.Offset) }

// Expect starts a comparison, which may end in a MismatchError.
func (o *Remote) Expect(e control.Expectation) error {
	return o.start(func() error {
		found := make([]byte, len(e.Data))
		if err := o.client.ReadAt(found, e.Offset); err != nil {
			return o.named(err)
		}
		if at := e.Mismatch(found); at >= 0 {
			return MismatchError{e.Offset + int64(at)}
		}
		return nil
	})
}

// ExpectZeroes is Expect for a range of zeroes.
func (o *Remote) ExpectZeroes(off, length int64) (err error) {
	for done := int64(0); done < length && err == nil; done += int64(len(o.zeroes)) {
		err = o.Expect(control.Expectation{Offset: off + done, Data: o.zeroes[:min(length-done, int64(len(o.zeroes)))]})
	}
	return err
}

// Commit waits for all writes, and flushes them.
func (o *Remote) Commit() error {
	if err := o.Wait(); err != nil || !o.client.CanFlush() {
		return err
	}
	return o.named(o.client.Flush())
}

func (o *Remote) named(err error) error {
	if err != nil {
		return fmt.Errorf("%s: %w", o.uri, err)
	}
	return nil
}

// Close disconnects. It returns once no request is under way.
func (o *Remote) Close() (err error) {
	if o.unwatch() {
		err = o.client.Close()
	}
	_ = o.Wait() // the caller has either had the failure, or given up
	return err
}
