package send

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"

	"golang.org/x/sync/errgroup"

	"dedupvol/internal/host/image"
	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/nbdclient"
	"dedupvol/internal/store/owner"
)

const (
	requestsInFlight = 16
	maxZeroBytes     = 1 << 30 // in one request, so that a slow one can be interrupted
	compareBytes     = 1 << 20 // in one read of what should be zeroes
)

// Target is the Receiver for an NBD export. It keeps several requests in flight: the
// ranges of one stage never overlap, so their order does not matter.
type Target struct {
	// Stage is the stage that was entered last.
	Stage Stage
	// Reached is called at the start of each stage, when the one before is complete.
	Reached func(Milestone)

	uri      string
	client   *nbdclient.Client
	requests *errgroup.Group
	failed   context.Context // ends with the first failure among requests
	unwatch  func() bool
	zeroes   []byte
	// runs is what is left of the latest block status. A stage asks in ascending order,
	// so one status serves for many holes.
	runs []nbdclient.Run
}

// Dial opens an NBD export for writing. An export that offers no flush is
// taken to have no cache to flush.
func Dial(ctx context.Context, uri string) (*Target, error) {
	client, err := nbdclient.DialWithStatus(ctx, uri)
	if err != nil {
		return nil, err
	}
	if client.ReadOnly() {
		client.Close()
		return nil, fmt.Errorf("%s is read-only: name an export that can be written", uri)
	}
	t := &Target{uri: uri, client: client, zeroes: make([]byte, compareBytes)}
	t.unwatch = context.AfterFunc(ctx, func() { client.Close() }) // ends requests that hang
	t.startBatch()
	return t, nil
}

func (t *Target) startBatch() {
	t.requests, t.failed = errgroup.WithContext(context.Background())
	t.requests.SetLimit(requestsInFlight)
}

// start runs a request in the background, and returns the failure of an earlier one.
func (t *Target) start(request func() error) error {
	t.requests.Go(func() error {
		if err := context.Cause(t.failed); err != nil {
			return err
		}
		return request()
	})
	return context.Cause(t.failed)
}

// Wait returns once all requests are answered.
func (t *Target) Wait() error {
	defer t.startBatch()
	return t.requests.Wait()
}

// Begin refuses an export that is too small.
func (t *Target) Begin(size int64) error { return image.CheckRoom(t.uri, t.client.Size(), size) }

// Enter waits for all requests. At the end of the writing it also flushes them.
func (t *Target) Enter(m Milestone) error {
	err := t.Wait()
	if err == nil && m.Stage == Written && t.client.CanFlush() {
		err = t.named(t.client.Flush())
	}
	if err == nil {
		t.Stage, t.runs = m.Stage, nil
		t.Reached(m)
	}
	return err
}

// Data starts a write or a comparison.
func (t *Target) Data(p []byte, off int64) error {
	p = bytes.Clone(p)
	if t.Stage != Writing {
		return t.Expect(Expectation{Offset: off, Data: p})
	}
	return t.start(func() error { return t.named(t.client.WriteAt(p, off)) })
}

// Zeroes starts to zero a range, or to compare it with zeroes.
func (t *Target) Zeroes(off, length int64) (err error) {
	if t.Stage != Writing {
		return t.expectZeroes(off, length)
	}
	for done := int64(0); done < length && err == nil; done += maxZeroBytes {
		err = t.start(func() error { return t.named(t.client.WriteZeroes(off+done, min(length-done, maxZeroBytes))) })
	}
	return err
}

// MismatchError says that an export does not hold what was expected.
type MismatchError struct{ Offset int64 }

func (e MismatchError) Error() string { return fmt.Sprintf("it differs at offset %d", e.Offset) }

// Expect starts a comparison, which may end in a MismatchError.
func (t *Target) Expect(e Expectation) error {
	return t.start(func() error {
		found := make([]byte, len(e.Data))
		if err := t.client.ReadAt(found, e.Offset); err != nil {
			return t.named(err)
		}
		if at := e.mismatch(found); at >= 0 {
			return MismatchError{e.Offset + int64(at)}
		}
		return nil
	})
}

// expectZeroes reads only the parts of a range that the server does not report as zeroes.
func (t *Target) expectZeroes(off, length int64) (err error) {
	for end := off + length; off < end && err == nil; {
		run := t.runAt(off)
		next := min(run.End, end)
		if !run.Zero {
			next = min(next, off+compareBytes)
			err = t.Expect(Expectation{Offset: off, Data: t.zeroes[:next-off]})
		}
		off = next
	}
	return err
}

// runAt returns the status of the export at off. If the server gives none, all the rest
// counts as data, and reading it shows whether the connection has failed.
func (t *Target) runAt(off int64) nbdclient.Run {
	for len(t.runs) > 0 && t.runs[0].End <= off {
		t.runs = t.runs[1:]
	}
	if len(t.runs) == 0 {
		var err error
		if t.runs, err = t.client.Status(off); err != nil {
			t.runs = []nbdclient.Run{{End: math.MaxInt64}}
		}
	}
	return t.runs[0]
}

func (t *Target) named(err error) error {
	if err != nil {
		return fmt.Errorf("%s: %w", t.uri, err)
	}
	return nil
}

// Close disconnects. It returns once no request is under way.
func (t *Target) Close() (err error) {
	if t.unwatch() {
		err = t.client.Close()
	}
	_ = t.Wait() // the caller has either had the failure, or given up
	return err
}

// PoolLabel returns the label that makes the export a device of a pool. It ignores the
// label at a device's end, which is still there after a smaller backup has replaced the device.
func (t *Target) PoolLabel() (found pool.Label, isDevice bool) {
	found, err := pool.ReadLabel(device.ForLooking(t.client.ReadAt, min(t.client.Size(), label.AreaBytes)))
	return found, err == nil || errors.As(err, new(label.NewerError))
}

// CheckNoOwner refuses an export that is a device of an open pool, on whatever host.
func (t *Target) CheckNoOwner(ctx context.Context, logger *slog.Logger) error {
	return owner.New(logger).CheckFree(ctx, []owner.Member{{Path: t.uri, Device: device.ForLooking(t.client.ReadAt, t.client.Size())}})
}
