package core

import (
	"cmp"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/fault"
)

// Seen is a volume or snapshot as it was when a user decided to change it. A change that
// is given one is refused if it could destroy what the user has not seen. It is checked
// under the locks that make the change, and is not journalled. An empty ID matches anything.
type Seen struct {
	ID             string `json:"id"`              // see Disk.ID
	SizeBytes      int64  `json:"size_bytes"`      // a resize compares it
	NewestSnapshot string `json:"newest_snapshot"` // its ID, or ""; a recursive deletion compares it
}

// Seen returns d's volume or snapshot as it is now.
func (d *Disk) Seen() Seen {
	d.core.names.Lock()
	defer d.core.names.Unlock()
	return d.core.see(d.image)
}

// see is called with names held.
func (c *Core) see(image *catalog.Image) Seen {
	seen := Seen{ID: c.id(image.Version, image.Volume.Shrinks), SizeBytes: image.SizeBytes}
	if snapshots := image.Volume.Snapshots; len(snapshots) > 0 {
		seen.NewestSnapshot = c.id(snapshots[len(snapshots)-1].Version, 0)
	}
	return seen
}

// checkSeen refuses an Op whose volume or snapshot is not as it was seen. The error is
// fault.ErrNotFound only if no name has that ID any more. It is called with names held.
func (c *Core) checkSeen(op catalog.Op, seen []Seen) error {
	const leftAlone = " since this command began, and was left alone"
	name := op.Volume
	if op.Snapshot != "" {
		name += "@" + op.Snapshot
	}
	for _, then := range seen {
		if then.ID == "" {
			continue
		}
		image, err := c.catalog.Export(name)
		if err != nil || c.see(image).ID != then.ID {
			if renamed := c.imageByID(then.ID); renamed != nil {
				return fault.Newf(fault.ErrInvalid, "%s has been renamed to %s"+leftAlone, name, renamed.Export())
			}
			return cmp.Or(err, fault.Newf(fault.ErrNotFound, "%s has been replaced"+leftAlone, name))
		}
		switch now := c.see(image); {
		case op.Kind == catalog.Resize && now.SizeBytes != then.SizeBytes:
			return fault.Newf(fault.ErrInvalid, "%s has been resized"+leftAlone, name)
		case op.Kind == catalog.DeleteRecursive && now.NewestSnapshot != then.NewestSnapshot:
			return fault.Newf(fault.ErrInvalid, "the snapshots of %s have changed since this command began, so nothing was deleted", name)
		}
	}
	return nil
}
