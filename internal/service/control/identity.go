package control

import (
	"errors"
	"fmt"
	"strings"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/content"
)

const (
	// Identify resolves an export's name.
	Identify Op[Export, Identity] = "identify"
	// Appraise is Identify for a salvage, which also takes a volume that may lack flushed writes.
	Appraise Op[Export, Appraisal] = "appraise"
)

// Identity is an export under its full name, with the ID that it had when it was
// looked up. A command of several steps passes it on, so that it never acts on
// something else that has taken the name meanwhile. An empty ID matches any.
type Identity struct {
	Export
	ID string `json:"id,omitempty"`
}

// Appraisal is an export that can be salvaged.
type Appraisal struct {
	Identity
	// Doubt, if set, is why some blocks may be older than what was flushed.
	Doubt string `json:"doubt,omitempty"`
}

// ParseExport reads VOLUME or VOLUME@SNAPSHOT.
func ParseExport(name string) Export {
	volume, snapshot, _ := strings.Cut(name, "@")
	return Export{volume, snapshot}
}

func identityOf(disk *pool.Disk) Identity { return Identity{ParseExport(disk.Name()), disk.ID()} }

func (s *Service) identify(_ *call, e Export) (Identity, error) {
	disk, err := s.pool.OpenDisk(e.String())
	if errors.Is(err, pool.ErrDamaged) && e.Snapshot == "" {
		err = fmt.Errorf("%w; %s", err, salvageable(s.pool, e.Volume))
	}
	if err != nil {
		return Identity{}, err
	}
	return identityOf(disk), disk.Close()
}

func (s *Service) appraise(_ *call, e Export) (a Appraisal, err error) {
	disk, doubt, err := s.pool.OpenForSalvage(e.String())
	if err != nil {
		return a, err
	}
	if a.Identity = identityOf(disk); doubt != nil {
		a.Doubt = doubt.Error()
	}
	return a, disk.Close()
}

// names returns the names of all volumes and snapshots by their ids.
func (s *Service) names() map[string]string {
	names := map[string]string{}
	for _, e := range content.List(s.pool) {
		names[e.ID] = e.Name
	}
	return names
}

// open opens an export, unless its name has come to mean another. The error is
// pool.ErrNotFound if the export is gone, and pool.ErrInvalid if it was only renamed.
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
	if name := s.names()[meant.ID]; name != "" {
		return nil, fault.Newf(pool.ErrInvalid, "%s has been renamed to %s since this command began, and was left alone", meant.Export, name)
	}
	return nil, err
}

// openForSalvage is open that also takes a volume which may lack flushed writes.
func (s *Service) openForSalvage(meant Identity) (*pool.Disk, error) {
	disk, err := s.open(meant)
	if !errors.Is(err, pool.ErrDamaged) {
		return disk, err
	}
	if disk, _, err = s.pool.OpenForSalvage(meant.String()); err == nil && meant.ID != "" && meant.ID != disk.ID() {
		disk.Close()
		return nil, fault.Newf(pool.ErrNotFound, "%s has been replaced since this command began", meant.Export)
	}
	return disk, err
}
