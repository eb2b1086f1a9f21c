package core

import (
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/reading"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
	"dedupvol/snapshot"
)

// Identity returns the pool's.
func (c *Core) Identity() catalog.Identity {
	return catalog.NewIdentity(c.stores.PoolID[0], c.stores.PoolID[1])
}

// OpenVersion opens a snapshot, or a head even if it is a replica's.
func (c *Core) OpenVersion(v snapshot.Version) (*Disk, error) {
	c.names.Lock()
	defer c.names.Unlock()
	image := c.catalog.Image(v)
	if image == nil {
		return nil, fault.Newf(fault.ErrNotFound, "it was deleted or rolled back meanwhile")
	}
	return c.newDisk(image), nil
}

// ChangeWith is Change for an Op that choose makes from the catalog as it is at the instant
// of the change. choose may be called several times, and must not wait.
func (c *Core) ChangeWith(choose func(*catalog.Catalog) (catalog.Op, error)) error {
	return c.changeWith(func() ([]catalog.Op, error) {
		op, err := choose(c.catalog)
		return []catalog.Op{op}, err
	}, nil)
}

// Comparison says whether a volume's head had the content of one of its snapshots.
type Comparison struct {
	Same     bool
	head     *catalog.Image
	version  snapshot.Version
	openings uint64
}

// Check refuses if anything can have written to the head since it was compared. It is for
// the choose of ChangeWith.
func (m *Comparison) Check(action string) error {
	if m.head.Version != m.version || m.head.Openings != m.openings {
		return fault.Newf(fault.ErrBusy, "cannot %s %q: it was used meanwhile; repeat the command", action, m.head.Name)
	}
	return catalog.CheckClosed(action, m.head)
}

// CompareHead compares a head that nobody is using with a snapshot, at the cost of their difference.
func (c *Core) CompareHead(action string, head, with snapshot.Version) (m Comparison, err error) {
	d, err := c.OpenVersion(head)
	if err != nil {
		return m, err
	}
	defer d.Close() //nolint:errcheck // fails only for a staged volume
	c.WithCatalog(func(*catalog.Catalog) {
		m = Comparison{head: d.image, version: head, openings: d.image.Openings}
		err = catalog.CheckClosed(action, &catalog.Image{Name: d.image.Name, Version: head, Clients: d.image.Clients - 1})
	})
	if err != nil {
		return m, err
	}
	other, err := c.OpenVersion(with)
	if err != nil {
		return m, err
	}
	defer other.Close() //nolint:errcheck // likewise
	for _, err := range d.Changed(other, 0, d.size.Load()) {
		return m, err
	}
	m.Same = d.size.Load() == other.size.Load()
	return m, nil
}

// Promote makes a replica writable, with the content of its last snapshot.
func (c *Core) Promote(name string) (err error) {
	var head, last snapshot.Version
	c.WithCatalog(func(k *catalog.Catalog) {
		var v *catalog.Volume
		if _, err = k.Prepare(catalog.Op{Kind: catalog.Promote, Volume: name}); err == nil {
			v, _ = k.Volume(name)
			head, last = v.Version, v.LastSnapshot().Version
		}
	})
	if err != nil {
		return err
	}
	comparison, err := c.CompareHead("promote", head, last)
	if err != nil {
		return err
	}
	return c.ChangeWith(func(*catalog.Catalog) (catalog.Op, error) {
		v := comparison.head.Volume
		op := catalog.Op{Kind: catalog.Promote, Volume: v.Name}
		// A rollback drops what a run that was cut short has left, but adds an ancestor.
		if s := v.LastSnapshot(); s != nil && (!comparison.Same || s.Version != last) {
			op.Snapshot = s.Name
		}
		return op, comparison.Check("promote")
	})
}

// Describer returns what finds the fingerprints and the stored forms of d's blocks.
func (d *Disk) Describer() *reading.Describer { return d.stream.Describe() }

// Fetch reads blocks by their fingerprints, as reading.Reader.Fetch does.
func (c *Core) Fetch(out []byte, found []bool, fingerprints []block.Fingerprint, accept func(*segment.Entry) bool) {
	c.reader.Fetch(out, found, fingerprints, accept)
}
