package core

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"

	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/reading"
	"dedupvol/internal/engine/scatter"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

var errDiskClosed = errors.New("the disk is closed")

// Disk is an open volume or snapshot. While it is open, that cannot be
// deleted, shrunk or rolled back. No call may overlap with Close.
type Disk struct {
	core        *Core
	image       *catalog.Image
	ancestry    blockmap.Ancestry
	name        string
	size        atomic.Int64
	readOnly    bool
	closed      atomic.Bool
	shrinks     int64 // of the volume, when d was opened
	scanning    context.Context
	stream      *reading.Stream
	tracker     *scatter.Tracker
	prefixQuota *PrefixQuota // may be nil
}

// OpenDisk opens VOLUME or VOLUME@SNAPSHOT. The empty name means the only
// volume, or else the one called "default". A replica opens at its last snapshot.
func (c *Core) OpenDisk(export string) (*Disk, error) {
	c.names.Lock()
	defer c.names.Unlock()
	image, err := c.catalog.Export(export)
	if err != nil {
		return nil, err
	}
	return c.openImage(image)
}

// OpenForSalvage is OpenDisk, but also opens a volume whose journal goes on in a
// lost device. doubt then says that its blocks may be older than what was flushed.
func (c *Core) OpenForSalvage(export string) (d *Disk, doubt, err error) {
	c.names.Lock()
	defer c.names.Unlock()
	image, err := c.catalog.Export(export)
	if err != nil {
		return nil, nil, err
	}
	shown, err := image.Shown()
	if err != nil {
		return nil, nil, err
	}
	if !shown.IsSnapshot() {
		doubt = c.journalLost
	}
	return c.newDiskCalled(shown, image.Export()), doubt, nil
}

// OpenDiskByID opens the volume or snapshot that has an ID.
func (c *Core) OpenDiskByID(id string) (*Disk, error) {
	c.names.Lock()
	defer c.names.Unlock()
	if image := c.imageByID(id); image != nil {
		return c.openImage(image)
	}
	return nil, fault.Newf(fault.ErrNotFound, "no volume or snapshot has the id %s: it was deleted, rolled back or shrunk, or is of another pool", id)
}

// imageByID returns nil if there is none. It is called with names held.
func (c *Core) imageByID(id string) *catalog.Image {
	// Take the version out of the ID. Comparing whole IDs then refuses a malformed one.
	version := snapshot.Version{CP: snapshot.Head}
	_, numbers, _ := strings.Cut(id, "-")
	_, _ = fmt.Sscanf(numbers, "%d-%d", &version.Line, &version.CP) // a volume's has only the first
	if image := c.catalog.Image(version); image != nil && c.id(version, image.Volume.Shrinks) == id && !image.Volume.Staged {
		return image
	}
	return nil
}

// OpenSnapshot opens a snapshot of d's volume, whatever that is called now.
func (d *Disk) OpenSnapshot(name string) (*Disk, error) {
	d.core.names.Lock()
	defer d.core.names.Unlock()
	image, err := d.image.Volume.Snapshot(name)
	if err != nil {
		return nil, err
	}
	return d.core.openImage(image)
}

// Snapshots lists those of d's volume, oldest first.
func (d *Disk) Snapshots() (infos []SnapshotInfo) {
	d.core.names.Lock()
	defer d.core.names.Unlock()
	for _, s := range d.image.Volume.Snapshots {
		infos = append(infos, d.core.snapshotInfo(s))
	}
	return infos
}

// ID names one history of content in one pool. It stays through renames and
// restarts, and is new after a rollback or a shrink, or when a name is used again.
func (d *Disk) ID() string { return d.core.id(d.ancestry[0], d.shrinks) }

func (c *Core) id(v snapshot.Version, shrinks int64) string {
	id := append(make([]byte, 0, 80), c.stores.PoolID.String()...) // without fmt, since a listing holds names meanwhile
	id = strconv.AppendUint(append(id, '-'), uint64(v.Line), 10)
	if v.CP != snapshot.Head {
		id = strconv.AppendUint(append(id, '-'), uint64(v.CP), 10)
	} else if shrinks > 0 {
		id = strconv.AppendInt(append(id, '.'), shrinks, 10)
	}
	return string(id)
}

// Exclusive reports whether d's volume admits only one writing client.
func (d *Disk) Exclusive() bool {
	d.core.names.Lock()
	defer d.core.names.Unlock()
	return d.image.Volume.Exclusive
}

// openImage is called with names held.
func (c *Core) openImage(image *catalog.Image) (*Disk, error) {
	shown, err := image.Shown()
	if err != nil {
		return nil, err
	}
	if c.journalLost != nil && !shown.IsSnapshot() {
		return nil, fault.Newf(wire.ErrDamaged, "volume %q may lack flushed writes, so only its snapshots are offered: %w", image.Name, c.journalLost)
	}
	return c.newDiskCalled(shown, image.Export()), nil
}

// newDisk is called with names held.
func (c *Core) newDisk(image *catalog.Image) *Disk { return c.newDiskCalled(image, image.Export()) }

func (c *Core) newDiskCalled(image *catalog.Image, name string) *Disk {
	image.Clients++
	image.Openings++
	d := &Disk{
		core: c, image: image, ancestry: c.catalog.Tree.Ancestry(image.Version), name: name,
		readOnly: image.IsSnapshot() || c.stores.Options.Degraded, scanning: context.Background(), tracker: c.Zones.Track(image.Volume.Version.Line),
		shrinks: image.Volume.Shrinks,
	}
	d.size.Store(image.SizeBytes)
	d.stream = c.reader.Open(d.ancestry, d.name, &d.size, d.tracker)
	return d
}

// Close ends the use of d. It drops a staged volume that was not published.
func (d *Disk) Close() error {
	c := d.core
	c.names.Lock()
	wasOpen, staged := !d.closed.Swap(true), d.image.Volume.Staged
	if wasOpen {
		d.image.Clients--
	}
	c.names.Unlock()
	d.stream.Close()
	if wasOpen && staged {
		return c.Change(catalog.Op{Kind: catalog.Discard, Volume: d.name})
	}
	return nil
}

// ScanUntil makes Mapped and Changed fail soon after ctx ends. It must be called before
// other goroutines use d.
func (d *Disk) ScanUntil(ctx context.Context) { d.scanning = ctx }

// Name returns the export name that d had when it was opened.
func (d *Disk) Name() string { return d.name }

// Size returns the size that d had when it was opened.
func (d *Disk) Size() (int64, error) { return d.size.Load(), nil }

// Ancestry returns d's version and the origins that it inherits from.
func (d *Disk) Ancestry() blockmap.Ancestry { return d.ancestry }

// ReadOnly reports whether d refuses changes.
func (d *Disk) ReadOnly() bool { return d.readOnly }

// HeadOf returns the ancestry and size of the volume that is written in a line.
func (c *Core) HeadOf(line snapshot.Line) (ancestry blockmap.Ancestry, sizeBytes int64, ok bool) {
	c.names.Lock()
	defer c.names.Unlock()
	image := c.catalog.Image(snapshot.Version{Line: line, CP: snapshot.Head})
	if image == nil {
		return nil, 0, false
	}
	return c.catalog.Tree.Ancestry(image.Version), image.SizeBytes, true
}
