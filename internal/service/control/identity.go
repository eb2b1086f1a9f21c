package control

import (
	"errors"
	"fmt"
	"strings"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
)

// Identify resolves an export's name.
const Identify Op[Export, Identity] = "identify"

// Identity is an export under its full name, with the ID that it had when it was
// looked up. A command of several steps passes it on, so that it never acts on
// something else that has taken the name meanwhile. An empty ID matches any.
type Identity struct {
	Export
	ID string `json:"id,omitempty"`
}

func (s *Service) identify(_ *call, e Export) (Identity, error) {
	disk, err := s.pool.OpenDisk(e.String())
	if errors.Is(err, pool.ErrDamaged) && e.Snapshot == "" {
		err = fmt.Errorf("%w; %s", err, salvageable(s.pool, e.Volume))
	}
	if err != nil {
		return Identity{}, err
	}
	e.Volume, e.Snapshot, _ = strings.Cut(disk.Name(), "@")
	return Identity{e, disk.ID()}, disk.Close()
}

// exports lists the snapshots, by volume and oldest first, and then the volumes.
func (s *Service) exports() []Identity {
	var all []Identity
	snapshots, _ := s.pool.Snapshots("") // fails only for a volume that is named
	for _, snapshot := range snapshots {
		all = append(all, Identity{Export{snapshot.Volume, snapshot.Name}, snapshot.ID})
	}
	for _, volume := range s.pool.Volumes() {
		all = append(all, Identity{Export{Volume: volume.Name}, volume.ID})
	}
	return all
}

// open opens an export if it still is the one meant. The error is
// pool.ErrNotFound only if that exists under no name.
func (s *Service) open(meant Identity) (*pool.Disk, error) {
	disk, err := s.pool.OpenDisk(meant.String())
	switch {
	case meant.ID == "" || err != nil && !errors.Is(err, pool.ErrNotFound):
		return disk, err
	case err == nil && disk.ID() == meant.ID:
		return disk, nil
	case err == nil:
		disk.Close()
		err = fault.Newf(pool.ErrNotFound, "%s has been replaced since this command began, and was left alone", meant.Export)
	}
	for _, e := range s.exports() {
		if e.ID == meant.ID {
			return nil, fault.Newf(pool.ErrInvalid, "%s has been renamed to %s since this command began, and was left alone", meant.Export, e.Export)
		}
	}
	return nil, err
}
