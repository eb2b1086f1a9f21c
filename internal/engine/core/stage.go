package core

import (
	"context"

	"dedupvol/internal/engine/catalog"
)

// StageVolume makes an empty volume that stays hidden until Publish. Closing
// the disk before that, or a crash, drops it. A quota of 0 is none.
func (c *Core) StageVolume(name string, size, quota int64) (d *Disk, err error) {
	err = c.changeWith(func() ([]catalog.Op, error) {
		return []catalog.Op{{Kind: catalog.Stage, Volume: name, SizeBytes: size, Serving: catalog.Serving{QuotaBytes: quota}}}, nil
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
		if err := d.zero(context.Background(), size, catalog.MaxVolumeBytes); err != nil {
			return err
		}
	}
	return d.core.changeWith(func() ([]catalog.Op, error) {
		return []catalog.Op{{Kind: catalog.Publish, Volume: d.name, SizeBytes: size}}, nil
	}, func() { d.size.Store(size) })
}
