package control

import (
	"context"
	"strings"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
)

// Appraise is Identify for a salvage, which also takes a volume that may lack flushed writes.
const Appraise Op[Export, Appraisal] = "appraise"

// Appraisal is an export that can be salvaged.
type Appraisal struct {
	Identity
	// Doubt, if set, is why some blocks may be older than what was flushed.
	Doubt string `json:"doubt,omitempty"`
}

func (s *Service) registerSalvage() {
	handle(s, salvageDisk, 0, func(c *call, changes Changes) (Copied, error) { return s.read(c, changes, true) })
	handle(s, Appraise, 0, func(_ *call, e Export) (a Appraisal, err error) {
		disk, doubt, err := s.pool.OpenForSalvage(e.String())
		if err != nil {
			return a, err
		}
		if a.ID = disk.ID(); doubt != nil {
			a.Doubt = doubt.Error()
		}
		a.Volume, a.Snapshot, _ = strings.Cut(disk.Name(), "@")
		return a, disk.Close()
	})
}

// openDoubtful opens, with nothing to compare it to, a volume that may lack flushed writes.
func (s *Service) openDoubtful(ctx context.Context, meant Identity) (c comparison, err error) {
	if c.disk, _, err = s.pool.OpenForSalvage(meant.String()); err != nil {
		return c, err
	}
	c.disk.ScanUntil(ctx)
	if c.size, err = c.disk.Size(); meant.ID != "" && meant.ID != c.disk.ID() {
		err = fault.Newf(pool.ErrNotFound, "%s has been replaced since this command began", meant.Export)
	}
	if err != nil {
		c.close()
	}
	return c, err
}
