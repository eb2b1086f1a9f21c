package control

// A send is one call, so that its snapshots stay open from the first check to the
// last. The service says what the target must hold and what to write there; the
// client, which alone can reach the target, compares and writes. The client takes
// the frames in order and hangs up at the first failure, so nothing is written
// unless every check before it has passed.

import (
	"context"

	"dedupvol/internal/pool"
)

const sendSnapshot Op[Shipment, Copied] = "snapshot send"

// Shipment says what to send, and how to check it.
type Shipment struct {
	Changes
	Doubts Doubts
	// Verify compares the whole target with the snapshot afterwards.
	Verify bool
}

// Doubts are what earlier sends suggest that a target holds, if not the base. They
// only add to what is compared, so a wrong one costs time and nothing else.
type Doubts struct {
	// IDs are snapshots of which the target may hold the whole or a part.
	IDs []string
	// Anything means that the target's content is unknown.
	Anything bool
	// Landmarks are offsets at which the target's past contents differed.
	Landmarks []int64
}

// Stage is a part of a send. They come in this order; some may be left out.
type Stage string

// The stages.
const (
	Probing       Stage = "probing"   // chosen blocks are compared with the base
	ComparingBase Stage = "comparing" // all that will not be written is compared with the base
	Writing       Stage = "writing"
	Written       Stage = "written" // all is written and flushed
	Verifying     Stage = "verifying"
)

// Milestone is the beginning of a stage.
type Milestone struct {
	Stage Stage
	// Landmarks come with Writing: the first and the last block that will change.
	Landmarks []int64
}

// Expectation is what a target must hold at an offset. Each sector may hold its
// part of Other in place of Data, as a send that was cut short leaves it.
type Expectation struct {
	Offset int64
	Data   []byte
	Other  []byte `json:",omitempty"`
}

// Target is a copy of a disk that can be read back. Any call may return before its
// work is done, and a later one report the failure.
type Target interface {
	Sink
	// Expect fails unless the target holds e. It may keep e.
	Expect(e Expectation) error
	ExpectZeroes(off, length int64) error
	// Wait returns once all earlier calls are done.
	Wait() error
	// Commit waits, and makes what was written durable.
	Commit() error
}

// Send brings target to the content of a snapshot. With Since it first checks that
// the target holds that. It calls reached once the stage before is complete.
func (c *Client) Send(ctx context.Context, shipment Shipment, target Target, reached func(Milestone), progress pool.Progress) (Copied, error) {
	var sink Sink = target
	enter := func(m Milestone) error {
		finish := target.Wait
		if m.Stage == Written {
			finish = target.Commit
		}
		if err := finish(); err != nil {
			return err
		}
		if sink = (expecting{target}); m.Stage == Writing {
			sink = target
		}
		reached(m)
		return nil
	}
	copied, err := sendSnapshot.stream(ctx, c, shipment, streams{progress: progress, receive: func(f frame) error {
		switch {
		case f.kind == frameItem && f.number == itemStage:
			return withPayload(f, enter)
		case f.kind == frameItem && f.number == itemExpectation:
			return withPayload(f, target.Expect)
		}
		return deliver(f, sink)
	}})
	if err != nil {
		return copied, err
	}
	return copied, target.Wait()
}

// expecting is a sink that compares where another would write.
type expecting struct{ Target }

func (e expecting) Data(p []byte, off int64) error {
	return e.Expect(Expectation{Offset: off, Data: append([]byte(nil), p...)})
}

func (e expecting) Zeroes(off, length int64) error { return e.ExpectZeroes(off, length) }

func (c *call) announce(m Milestone) error { return sendJSON(c.wire, frameItem, itemStage, m) }

func (s *snapshotService) send(c *call, shipment Shipment) (Copied, error) {
	pair, err := s.compare(c.ctx, shipment.Changes)
	if err != nil {
		return Copied{}, err
	}
	defer pair.close()
	if err := sendJSON(c.wire, frameItem, itemSize, pair.size); err != nil {
		return Copied{}, err
	}
	writing := Milestone{Stage: Writing}
	if pair.since != nil {
		check := baseCheck{service: s, call: c, comparison: pair}
		if writing.Landmarks, err = check.run(shipment.Doubts); err != nil {
			return Copied{}, err
		}
	}
	if err := c.announce(writing); err != nil {
		return Copied{}, err
	}
	source := reader{call: c, disk: pair.disk}
	copied, err := source.stream(pair.lacking())
	if err == nil {
		err = c.announce(Milestone{Stage: Written})
	}
	if err != nil || !shipment.Verify {
		return copied, err
	}
	if err := c.announce(Milestone{Stage: Verifying}); err != nil {
		return copied, err
	}
	_, err = source.stream(only(between(0, pair.size)))
	return copied, err
}
