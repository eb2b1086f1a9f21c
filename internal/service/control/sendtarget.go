package control

// This file tells a client when the target of a send is no place for a backup.

import (
	"net/url"
	"strings"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
)

// ReadLabel gives the label at the start of an export that holds a device of some
// pool. It is zero for any other.
const ReadLabel Op[Identity, pool.Label] = "read label"

// CheckDestination refuses a URI that leads, through this pool's own socket, to the
// snapshot's volume or to one that is in use. For another volume of this pool it gives the ID.
const CheckDestination Op[Destination, Identity] = "check destination"

// Destination is where a snapshot is to be sent.
type Destination struct {
	Snapshot Export
	URI      string
	Force    bool // refuses nothing
}

func (s *Service) checkDestination(c *call, d Destination) (Identity, error) {
	uri, err := url.Parse(d.URI)
	if err != nil || !s.host.Endpoint.serves(d.URI) {
		return Identity{}, nil //nolint:nilerr // connecting says what is wrong with the URI
	}
	volume, snapshot, _ := strings.Cut(strings.TrimPrefix(uri.Path, "/"), "@")
	target, err := s.describe(c, Export{volume, snapshot})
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
