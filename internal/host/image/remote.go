package image

import (
	"bytes"
	"context"
	"fmt"

	"golang.org/x/sync/errgroup"

	"dedupvol/internal/store/nbdclient"
)

const (
	requestsInFlight = 16
	maxZeroBytes     = 1 << 30 // in one request, so that a slow one can be interrupted
)

// remoteOutput writes to an NBD export. The ranges of one copy never overlap,
// so their order does not matter.
type remoteOutput struct {
	uri      string
	client   *nbdclient.Client
	requests *errgroup.Group
	failed   context.Context
	unwatch  func() bool
}

// Dial opens an NBD export as an output. An export that offers no flush is
// taken to have no cache to flush.
func Dial(ctx context.Context, uri string) (Output, error) {
	client, err := nbdclient.Dial(ctx, uri)
	if err != nil {
		return nil, err
	}
	if client.ReadOnly() {
		client.Close()
		return nil, fmt.Errorf("%s is read-only: name an export that can be written", uri)
	}
	o := &remoteOutput{uri: uri, client: client}
	o.unwatch = context.AfterFunc(ctx, func() { client.Close() }) // ends requests that hang
	o.requests, o.failed = errgroup.WithContext(ctx)
	o.requests.SetLimit(requestsInFlight)
	return o, nil
}

func (o *remoteOutput) Begin(size int64) error { return checkRoom(o.uri, o.client.Size(), size) }

func (o *remoteOutput) Data(p []byte, off int64) error {
	p = bytes.Clone(p)
	return o.start(off, func() error { return o.client.WriteAt(p, off) })
}

func (o *remoteOutput) Zeroes(off, length int64) error {
	for done := int64(0); done < length; done += maxZeroBytes {
		err := o.start(off+done, func() error { return o.client.WriteZeroes(off+done, min(length-done, maxZeroBytes)) })
		if err != nil {
			return err
		}
	}
	return nil
}

func (o *remoteOutput) start(off int64, request func() error) error {
	o.requests.Go(func() error {
		if err := request(); err != nil {
			return fmt.Errorf("writing to %s at offset %d: %w; it holds a mix of old and new until the same send succeeds", o.uri, off, err)
		}
		return nil
	})
	return context.Cause(o.failed)
}

func (o *remoteOutput) Commit() error {
	if err := o.requests.Wait(); err != nil || !o.client.CanFlush() {
		return err
	}
	if err := o.client.Flush(); err != nil {
		return fmt.Errorf("flushing %s: %w; send again", o.uri, err)
	}
	return nil
}

func (o *remoteOutput) Close() error {
	if !o.unwatch() {
		return nil
	}
	return o.client.Close()
}
