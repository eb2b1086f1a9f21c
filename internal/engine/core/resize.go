package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/store/block"
)

// ResizeVolume changes a volume's size. Clients see growth when they reconnect.
//
// A shrink takes effect at once, and marks the volume. What lies beyond its end
// is then zeroed, and the mark cleared. If that is cut short, it is finished
// before the volume grows or has a snapshot taken, and when the pool is opened.
func (c *Core) ResizeVolume(ctx context.Context, name string, size int64, seen ...Seen) error {
	if err := errors.Join(catalog.CheckName(name), catalog.CheckSize(size)); err != nil {
		return err
	}
	d, err := c.OpenDisk(name)
	if err != nil {
		return err
	}
	defer d.Close() //nolint:errcheck // fails only for a staged volume
	c.WithCatalog(func(*catalog.Catalog) { err = d.image.Volume.CheckResizable() })
	if err != nil {
		return err
	}
	return d.Resize(ctx, size, seen...)
}

// Resize is ResizeVolume for a volume that is open, even a replica's head.
func (d *Disk) Resize(ctx context.Context, size int64, seen ...Seen) error {
	c := d.core
	d.image.Volume.Resizing.Lock()
	defer d.image.Volume.Resizing.Unlock()
	before, _ := d.currentSize()
	if size >= before {
		if err := d.endShrink(ctx); err != nil {
			return err
		}
	}
	err := c.changeWith(func() ([]catalog.Op, error) {
		others := catalog.Image{Name: d.image.Name, Version: d.image.Version}
		if size < before {
			others.Clients = d.image.Clients - 1
		}
		op := catalog.Op{Kind: catalog.Resize, Volume: d.image.Name, SizeBytes: size}
		return []catalog.Op{op}, cmp.Or(c.checkSeen(op, seen), catalog.CheckClosed("shrink", &others))
	}, func() { d.size.Store(size) })
	if err != nil {
		return err
	}
	if err := d.endShrink(ctx); err != nil {
		return fmt.Errorf("volume %q is shrunk, but not all of its old tail is freed yet: %w", d.name, err)
	}
	return nil
}

// currentSize returns the size that d's image has now, and whether bytes may lie beyond it.
func (d *Disk) currentSize() (size int64, overhang bool) {
	d.core.names.Lock()
	defer d.core.names.Unlock()
	return d.image.SizeBytes, d.image.Overhang
}

// endShrink zeroes what a shrink has left beyond the end of d's volume, whose
// Resizing lock the caller holds.
func (d *Disk) endShrink(ctx context.Context) error {
	size, overhang := d.currentSize()
	if !overhang {
		return nil
	}
	c := d.core
	if err := d.zero(ctx, size, catalog.MaxVolumeBytes); err != nil {
		return err
	}
	if c.closedCleanly.Load() {
		// There was nothing to zero, which is not worth a write.
		c.WithCatalog(func(*catalog.Catalog) { d.image.Overhang = false })
		return nil
	}
	return c.changeWith(func() ([]catalog.Op, error) {
		return []catalog.Op{{Kind: catalog.EndShrink, Volume: d.image.Name}}, nil
	}, nil)
}

// openOverhanging opens those of some volumes that may have bytes beyond their end.
func (c *Core) openOverhanging(volumes []*catalog.Volume) (disks []*Disk) {
	c.names.Lock()
	defer c.names.Unlock()
	for _, v := range volumes {
		if v.Overhang && c.catalog.Image(v.Version) != nil {
			disks = append(disks, c.newDisk(&v.Image))
		}
	}
	return disks
}

// EndShrinks finishes every shrink that was cut short.
func (c *Core) EndShrinks(ctx context.Context) (err error) {
	var volumes []*catalog.Volume
	c.WithCatalog(func(k *catalog.Catalog) { volumes = k.Volumes(false) })
	for _, v := range volumes {
		for _, d := range c.openOverhanging([]*catalog.Volume{v}) {
			v.Resizing.Lock()
			err = cmp.Or(err, d.endShrink(ctx), d.Close())
			v.Resizing.Unlock()
		}
	}
	return err
}

// UnfinishedShrinks names the volumes that have blocks beyond their end, and
// are not being resized.
func (c *Core) UnfinishedShrinks() (names []string) {
	var volumes []*catalog.Volume
	c.WithCatalog(func(k *catalog.Catalog) { volumes = k.Volumes(false) })
	for _, d := range c.openOverhanging(volumes) {
		if resizing := &d.image.Volume.Resizing; resizing.TryLock() {
			size, _ := d.currentSize()
			d.size.Store(catalog.MaxVolumeBytes)
			size = (size + block.Size - 1) &^ (block.Size - 1)
			for _, err := range d.Mapped(size, catalog.MaxVolumeBytes-size) {
				if err == nil {
					names = append(names, d.name)
				}
				break
			}
			resizing.Unlock()
		}
		_ = d.Close() // fails only for a staged volume
	}
	return names
}

// settleShrinks waits for the resizes of some volumes, finishes what it can of
// those cut short, and holds further ones back until resume is called.
func (c *Core) settleShrinks(names []SnapshotName) (resume func()) {
	var volumes []*catalog.Volume
	c.WithCatalog(func(k *catalog.Catalog) {
		named := map[*catalog.Volume]bool{}
		for _, name := range names {
			if v, err := k.Volume(name.Volume); err == nil && !named[v] {
				volumes, named[v] = append(volumes, v), true
			}
		}
	})
	slices.SortFunc(volumes, func(a, b *catalog.Volume) int { return cmp.Compare(a.Order, b.Order) })
	for _, v := range volumes {
		v.Resizing.Lock()
	}
	for _, d := range c.openOverhanging(volumes) {
		// If this fails the snapshot is marked too, and nothing looks beyond its end.
		_ = errors.Join(d.endShrink(c.stores.Jobs.Context()), d.Close())
	}
	return func() {
		for _, v := range volumes {
			v.Resizing.Unlock()
		}
	}
}
