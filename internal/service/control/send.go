package control

import (
	"context"

	"dedupvol/internal/fault"
	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/content"
	"dedupvol/internal/service/send"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
)

const (
	// ReadLabel gives the label at the start of an export that holds a device of some
	// pool. It is zero for any other.
	ReadLabel Op[Identity, pool.Label] = "read label"
	// CheckDestination refuses a URI that leads, through this pool's own socket, to the
	// snapshot's volume or to one that is in use. For another volume of this pool it gives the ID.
	CheckDestination Op[Destination, Identity] = "check destination"
	// A send is one call, so that its snapshots stay open from the first check to the last.
	sendSnapshot Op[Shipment, content.Copied] = "snapshot send"
)

// Destination is where a snapshot is to be sent.
type Destination struct {
	Snapshot Export
	URI      string
	Force    bool // refuses nothing
}

// Shipment says what to send, and how to check it.
type Shipment struct {
	Changes
	send.Options
}

// Send runs a send in the process that has the pool open, and passes its steps to
// target in order. It hangs up at the first failure.
func (c *Client) Send(ctx context.Context, shipment Shipment, target send.Receiver, progress pool.Progress) (content.Copied, error) {
	return sendSnapshot.stream(ctx, c, shipment, streams{progress: progress, receive: func(f frame) error {
		switch {
		case f.kind == frameItem && f.number == itemStage:
			return withPayload(f, target.Enter)
		case f.kind == frameItem && f.number == itemExpectation:
			return withPayload(f, target.Expect)
		}
		return deliver(f, target)
	}})
}

func (s frameSink) Enter(m send.Milestone) error { return sendJSON(s.wire, frameItem, itemStage, m) }

func (s frameSink) Expect(e send.Expectation) error {
	return sendJSON(s.wire, frameItem, itemExpectation, e)
}

func (s *Service) send(c *call, shipment Shipment) (content.Copied, error) {
	pair, err := s.openPair(c.ctx, shipment.Changes, s.open)
	if err != nil {
		return content.Copied{}, err
	}
	defer pair.Close()
	source := send.Source{Pool: s.pool, Pair: pair, Peeking: s.removing.RLocker(), Progress: c.progress}
	return source.Send(c.ctx, frameSink{c.wire}, shipment.Options)
}

func (s *Service) checkDestination(c *call, d Destination) (Identity, error) {
	if !s.host.Endpoint.serves(d.URI) {
		return Identity{}, nil
	}
	_, export := hostpath.ParseSocketURI(d.URI)
	target, err := s.describe(c, ParseExport(export))
	switch {
	case err != nil || target.Snapshot != "":
		return Identity{}, nil //nolint:nilerr // connecting says why it cannot be written
	case d.Force:
	case target.Volume == d.Snapshot.Volume:
		return Identity{}, fault.Newf(pool.ErrInvalid, "%s is the volume %s itself, and no backup: name another export or, to undo all writes since the snapshot, "+
			"run `dedupvol snapshot rollback %s`", d.URI, target.Volume, d.Snapshot)
	case target.Clients > 0:
		return Identity{}, fault.Newf(pool.ErrBusy, "%s is the volume %s of this pool, which is in use: disconnect its clients first", d.URI, target.Volume)
	}
	return Identity{target.Export, target.ID}, nil
}

func (s *Service) readLabel(_ *call, meant Identity) (pool.Label, error) {
	disk, err := s.open(meant)
	if err != nil {
		return pool.Label{}, err
	}
	defer disk.Close()
	found, err := pool.ReadLabel(device.ForLooking(func(p []byte, off int64) error {
		_, err := disk.ReadAt(p, off)
		return err
	}, label.AreaBytes))
	if err != nil {
		found = pool.Label{}
	}
	return found, nil
}
