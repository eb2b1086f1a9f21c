// Package catalog gives names and sizes to the versions of a snapshot tree. It
// does no I/O and takes no lock. Every change is an Op, which the journal replays.
//
// Invariants:
//   - Every volume and snapshot names one version that exists in the tree, and no two
//     name the same.
//   - Prepare changes nothing, so an Op that is refused leaves no trace.
//   - The same Ops, in the same order, give the same names, sizes and versions.
package catalog

import (
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode"
	"unicode/utf8"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

const (
	// MaxVolumeBytes is the largest volume.
	MaxVolumeBytes = 1 << 50

	// MaxNameBytes is the longest name of a volume or snapshot.
	MaxNameBytes = 128

	defaultVolume = "default"
)

// Image is what volumes and snapshots have in common.
type Image struct {
	Name           string
	Volume         *Volume
	Version        snapshot.Version
	SizeBytes      int64
	mappedBlocks   int64 // atomic, since writes change it without the catalog's lock
	ExclusiveBytes int64 // as of the last survey
	Created        time.Time
	Identity       Identity
	// Point and Arrival are for snapshots only.
	Point Point
	Arrival
	// Held keeps a snapshot from being deleted.
	Held bool
	// Overhang says that data may still be mapped beyond SizeBytes, because a shrink has
	// not finished zeroing it.
	Overhang bool
	// Clients counts the open disks of this image. It is not stored.
	Clients int
	// Openings counts all that there have been, so that a caller can tell that none came between.
	Openings uint64
	unknown  wire.Unknown
}

// MappedBlocks returns how many of the image's blocks are not holes.
func (i *Image) MappedBlocks() int64 { return atomic.LoadInt64(&i.mappedBlocks) }

// AddMappedBlocks changes MappedBlocks.
func (i *Image) AddMappedBlocks(n int64) { atomic.AddInt64(&i.mappedBlocks, n) }

// IsSnapshot reports whether i is a snapshot.
func (i *Image) IsSnapshot() bool { return i.Version.CP != snapshot.Head }

// Export returns VOLUME or VOLUME@SNAPSHOT.
func (i *Image) Export() string {
	if i.IsSnapshot() {
		return i.Volume.Name + "@" + i.Name
	}
	return i.Name
}

// Percent is from 0 to 100.
type Percent uint8

// Volume is a writable disk and its snapshots.
type Volume struct {
	Image
	// Staged hides a volume that is still being imported.
	Staged bool
	// Loss is set while the volume is hidden, and only kept so that it can be undeleted.
	Loss Loss
	// Exclusive asks that only one client at a time may write.
	Exclusive bool
	// Shrinks counts how often the volume has been made smaller. It is part of its ID.
	Shrinks int64
	// UsedBytes is what only the volume and its snapshots see, as of the last survey.
	UsedBytes int64
	// Fragmentation is the share of its blocks that are not stored right after the block
	// before, as of the last survey.
	Fragmentation Percent
	Snapshots     []*Image // oldest first
	byName        map[string]*Image
	// Terms is empty until the volume is first replicated to or promoted. See History.
	Terms     History
	Following Following
	Serving   Serving
	Note      Note
	Charge    Charge
	// writeProtected repeats what Serving and Following say, for writers who hold no lock.
	writeProtected atomic.Bool
	unknown        wire.Unknown

	// Resizing is held by the catalog's user while the size changes. To lock several
	// volumes without deadlock, lock them by ascending Order, which never changes.
	Resizing sync.Mutex
	Order    int
}

// Catalog holds a pool's volumes.
type Catalog struct {
	Tree         *snapshot.Tree
	volumes      map[string]*Volume
	images       map[snapshot.Version]*Image
	kept         []*Volume // those of volumes that are kept, oldest loss first
	departures   Departures
	owing        []*Volume // those with versions deleted since the last checkpoint
	volumesAdded int       // gives each volume its Order
}

// New returns an empty catalog.
func New() *Catalog {
	return &Catalog{Tree: snapshot.NewTree(), volumes: map[string]*Volume{}, images: map[snapshot.Version]*Image{}}
}

// CheckName says why a text cannot name a volume, snapshot or device.
func CheckName(name string) error {
	const rule = "use letters, digits and _ . : + -, not starting with . or -"
	switch {
	case name == "":
		return fault.Newf(fault.ErrInvalid, "a name cannot be empty")
	case len(name) > MaxNameBytes:
		return fault.Newf(fault.ErrInvalid, "a name of %d bytes is too long; the limit is %d", len(name), MaxNameBytes)
	case !utf8.ValidString(name) || name[0] == '-' || name[0] == '.':
		return fault.Newf(fault.ErrInvalid, "bad name %q: %s", name, rule)
	}
	for _, r := range name {
		if !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("_.:+-", r) {
			return fault.Newf(fault.ErrInvalid, "bad name %q, because of %q: %s", name, r, rule)
		}
	}
	return nil
}

// CheckSize says why a number of bytes cannot be a volume's size.
func CheckSize(bytes int64) error {
	if bytes < 1 || bytes > MaxVolumeBytes {
		return fault.Newf(fault.ErrInvalid, "bad volume size of %d bytes: it must be above 0 and at most 1 PiB", bytes)
	}
	return nil
}

// Volumes returns either the staged volumes or the others, sorted by name. It leaves out the kept ones.
func (c *Catalog) Volumes(staged bool) []*Volume {
	volumes := slices.DeleteFunc(slices.Collect(maps.Values(c.volumes)), func(v *Volume) bool { return v.Staged != staged || v.IsKept() })
	slices.SortFunc(volumes, func(a, b *Volume) int { return strings.Compare(a.Name, b.Name) })
	return volumes
}

// Volume finds a volume. The empty name means the only one, or else "default".
func (c *Catalog) Volume(name string) (*Volume, error) {
	if name == "" {
		switch all := c.Volumes(false); {
		case len(all) == 0:
			return nil, fault.Newf(fault.ErrNotFound, "the pool has no volume; make one with `dedupvol volume create`")
		case len(all) == 1:
			return all[0], nil
		case c.volumes[defaultVolume] == nil:
			return nil, fault.Newf(fault.ErrNotFound, "the pool has %d volumes and none is called %q; name one", len(all), defaultVolume)
		}
		name = defaultVolume
	}
	if v := c.volumes[name]; v != nil && !v.Staged && !v.IsKept() {
		return v, nil
	}
	return nil, fault.Newf(fault.ErrNotFound, "no volume %q", name)
}

// Snapshot finds one of v's snapshots.
func (v *Volume) Snapshot(name string) (*Image, error) {
	if s := v.byName[name]; s != nil {
		return s, nil
	}
	return nil, fault.Newf(fault.ErrNotFound, "volume %q has no snapshot %q", v.Name, name)
}

// Export finds VOLUME or VOLUME@SNAPSHOT.
func (c *Catalog) Export(export string) (*Image, error) {
	volume, name, isSnapshot := strings.Cut(export, "@")
	v, err := c.Volume(volume)
	switch {
	case err != nil:
		return nil, err
	case isSnapshot:
		return v.Snapshot(name)
	}
	return &v.Image, nil
}

// Image returns the volume or snapshot that has a version, or nil if there is none or it is only kept.
func (c *Catalog) Image(v snapshot.Version) *Image {
	if i := c.images[v]; i != nil && !i.Volume.IsKept() {
		return i
	}
	return nil
}

// Images returns all volumes and snapshots, even the kept ones. The caller must not change the map.
func (c *Catalog) Images() map[snapshot.Version]*Image { return c.images }

func (c *Catalog) addVolume(image Image, staged bool) *Volume {
	c.volumesAdded++
	v := &Volume{Image: image, Staged: staged, Order: c.volumesAdded, byName: map[string]*Image{}}
	v.Volume = v
	c.volumes[v.Name], c.images[v.Version] = v, &v.Image
	return v
}

func (c *Catalog) addSnapshot(v *Volume, s *Image) {
	s.Volume = v
	v.Snapshots, v.byName[s.Name], c.images[s.Version] = append(v.Snapshots, s), s, s
}
