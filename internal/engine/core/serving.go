package core

import "dedupvol/internal/engine/catalog"

// SetServing lets change edit what a volume allows its clients, and makes that durable.
// change may be called several times.
func (c *Core) SetServing(volume string, change func(*catalog.Serving)) error {
	return c.changeWith(func() ([]catalog.Op, error) {
		v, err := c.catalog.Volume(volume)
		if err != nil {
			return nil, err
		}
		op := catalog.Op{Kind: catalog.SetServing, Volume: volume, Serving: v.Serving}
		change(&op.Serving)
		return []catalog.Op{op}, nil
	}, nil)
}

// Conditions are those under which a disk's volume is served at one moment.
type Conditions struct {
	Volume, VolumeID string
	catalog.Serving
}

// Conditions returns the present ones of d's volume, whatever that is called by now.
func (d *Disk) Conditions() Conditions {
	d.core.names.Lock()
	defer d.core.names.Unlock()
	v := d.image.Volume
	return Conditions{v.Name, d.core.id(v.Version, v.Shrinks), v.Serving}
}
