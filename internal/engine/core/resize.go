package core

import (
	"errors"
	"fmt"

	"dedupvol/internal/engine/catalog"
)

// StageVolume makes an empty volume that stays hidden until Publish. Closing
// the disk before that, or a crash, drops it.
func (c *Core) StageVolume(name string, size int64) (d *Disk, err error) {
	err = c.changeWith(func() ([]catalog.Op, error) {
		return []catalog.Op{{Kind: catalog.Stage, Volume: name, SizeBytes: size}}, nil
	}, func() {
		for _, v := range c.catalog.Volumes(true) {
			if v.Name == name {
				d = c.newDisk(&v.Image)
			}
		}
	})
	if err != nil {
		return nil, err
	}
	return d, nil
}

// Publish gives a staged volume its final size and shows it.
func (d *Disk) Publish(size int64) error {
	if err := catalog.CheckSize(size); err != nil {
		return err
	}
	if size < d.size.Load() {
		if err := d.zero(size, catalog.MaxVolumeBytes); err != nil {
			return err
		}
	}
	return d.core.changeWith(func() ([]catalog.Op, error) {
		return []catalog.Op{{Kind: catalog.Publish, Volume: d.name, SizeBytes: size}}, nil
	}, func() { d.size.Store(size) })
}

// ResizeVolume changes a volume's size. Clients see growth when they reconnect.
//
// What lies beyond the smaller size is zeroed after a shrink, and again before
// growth, in case a crash came between.
func (c *Core) ResizeVolume(name string, size int64) error {
	if err := errors.Join(catalog.CheckName(name), catalog.CheckSize(size)); err != nil {
		return err
	}
	c.resizing.Lock()
	defer c.resizing.Unlock()
	d, err := c.OpenDisk(name)
	if err != nil {
		return err
	}
	defer func() {
		c.names.Lock()
		c.shrinking = nil
		c.names.Unlock()
		_ = d.Close() // fails only for a staged volume
	}()
	before := d.size.Load()
	if size > before {
		if err := d.zero(before, catalog.MaxVolumeBytes); err != nil {
			return err
		}
	}
	err = c.changeWith(func() ([]catalog.Op, error) {
		others := catalog.Image{Name: d.image.Name, Version: d.image.Version, Clients: d.image.Clients - 1}
		if size >= before {
			others.Clients = 0
		}
		return []catalog.Op{{Kind: catalog.Resize, Volume: d.image.Name, SizeBytes: size}}, catalog.CheckClosed("shrink", &others)
	}, func() {
		if size < before {
			c.shrinking = d.image
		}
	})
	if err != nil || size >= before {
		return err
	}
	if err := d.zero(size, catalog.MaxVolumeBytes); err != nil {
		return fmt.Errorf("volume %q is shrunk, but not all of its old tail is freed: %w", name, err)
	}
	return c.sync()
}
