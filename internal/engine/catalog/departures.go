package catalog

import (
	"cmp"
	"slices"

	"dedupvol/snapshot"
)

// maxDepartures bounds the list. So many deletions touch most of a pool anyway.
const maxDepartures = 4096

// Departure is a deleted version. It can have left without an owner only blocks
// that its neighbour does not have at the same offset.
type Departure struct {
	// Both are ancestries. Neighbour is empty if the version had none.
	Gone, Neighbour []snapshot.Version
}

// Departures are the versions deleted in some period.
type Departures struct {
	List []Departure
	// TooMany says that List leaves some out.
	TooMany bool
}

// TakeDepartures returns those since the last call.
func (c *Catalog) TakeDepartures() (d Departures) {
	d, c.departures = c.departures, Departures{}
	return d
}

func (c *Catalog) forget(i *Image) error {
	if len(c.departures.List) == maxDepartures {
		c.departures.TooMany = true
	} else {
		d := Departure{Gone: c.Tree.Ancestry(i.Version)}
		if neighbour, ok := c.Tree.Neighbour(i.Version); ok {
			d.Neighbour = c.Tree.Ancestry(neighbour)
		}
		c.departures.List = append(c.departures.List, d)
	}
	delete(c.images, i.Version)
	return c.Tree.Delete(i.Version)
}

// deleteVolume goes from the newest version to the oldest, so that the
// neighbour of each is the one before it.
func (c *Catalog) deleteVolume(v *Volume) error {
	delete(c.volumes, v.Name)
	err := c.forget(&v.Image)
	for _, s := range slices.Backward(v.Snapshots) {
		err = cmp.Or(err, c.forget(s))
	}
	return err
}
