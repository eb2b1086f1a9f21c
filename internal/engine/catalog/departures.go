package catalog

import (
	"cmp"
	"slices"

	"dedupvol/snapshot"
)

// maxDepartures bounds the list. Beyond it every segment is counted again, which costs
// little more: that many deletions touch most of a pool anyway.
const maxDepartures = 4096

// Departure is a deleted version. The only blocks that its deletion can have freed are
// those that its neighbour does not have at the same offset.
type Departure struct {
	// Gone is the ancestry of the deleted version, and Neighbour that of a similar
	// version that existed at the time. Neighbour is empty if there was none.
	Gone, Neighbour []snapshot.Version
}

// Departures are the versions deleted in some period.
type Departures struct {
	List []Departure
	// TooMany says that List leaves some out.
	TooMany bool
	// Refunds take what only those versions saw off their volumes' charges.
	Refunds []*Reckoning
}

// TakeDepartures returns the versions deleted since the last call.
func (c *Catalog) TakeDepartures() (d Departures) {
	d, c.departures = c.departures, Departures{}
	d.Refunds = c.takeRefunds()
	return d
}

// deleteImage deletes a volume's head or a snapshot from the tree, and lists it as a
// departure.
func (c *Catalog) deleteImage(i *Image) error {
	gone := c.Tree.Ancestry(i.Version)
	if c.owe(i.Volume, gone); len(c.departures.List) == maxDepartures {
		c.departures.TooMany = true
	} else {
		d := Departure{Gone: gone}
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
	err := c.deleteImage(&v.Image)
	for _, s := range slices.Backward(v.Snapshots) {
		err = cmp.Or(err, c.deleteImage(s))
	}
	return err
}
