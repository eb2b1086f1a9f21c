package pool

import (
	"context"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/core"
)

// Seen is a volume or snapshot as a user saw it. The methods that destroy data take one,
// and then refuse if the name has come to mean something else.
type Seen = core.Seen

// CreateVolume makes an empty volume.
func (p *Pool) CreateVolume(name string, size int64) error {
	return p.core.Change(catalog.Op{Kind: catalog.Create, Volume: name, SizeBytes: size})
}

// DeleteVolume deletes a volume, and with recursive its snapshots too.
func (p *Pool) DeleteVolume(name string, recursive bool, seen ...Seen) error {
	if recursive {
		return p.core.Change(catalog.Op{Kind: catalog.DeleteRecursive, Volume: name}, seen...)
	}
	return p.core.Change(catalog.Op{Kind: catalog.Delete, Volume: name}, seen...)
}

// RenameVolume renames a volume. Its clients stay connected.
func (p *Pool) RenameVolume(from, to string) error {
	return p.core.Change(catalog.Op{Kind: catalog.Rename, Volume: from, NewVolume: to})
}

// CreateSnapshot takes a snapshot, which holds every write to the volume that has
// returned.
func (p *Pool) CreateSnapshot(volume, name string) (SnapshotInfo, error) {
	infos, err := p.CreateSnapshots([]SnapshotName{{Volume: volume, Name: name}})
	if err != nil {
		return SnapshotInfo{}, err
	}
	return infos[0], nil
}

// HoldSnapshot keeps a snapshot from being deleted, or allows that again.
func (p *Pool) HoldSnapshot(volume, name string, held bool) error {
	op := catalog.Op{Kind: catalog.Release, Volume: volume, Snapshot: name}
	if held {
		op.Kind = catalog.Hold
	}
	return p.core.Change(op)
}

// SetExclusive records whether only one client at a time may write a volume.
// Enforcing that is up to whoever knows the clients.
func (p *Pool) SetExclusive(volume string, on bool) error {
	op := catalog.Op{Kind: catalog.MakeShared, Volume: volume}
	if on {
		op.Kind = catalog.MakeExclusive
	}
	return p.core.Change(op)
}

// DeleteSnapshot deletes a snapshot. Its clones keep their content, and so does the pool if it keeps deletions.
func (p *Pool) DeleteSnapshot(volume, name string, seen ...Seen) error {
	return p.core.Change(catalog.Op{Kind: catalog.DeleteSnapshot, Volume: volume, Snapshot: name, Keep: true}, seen...)
}

// Rollback gives a volume the content and size of one of its snapshots. The
// later snapshots stay.
func (p *Pool) Rollback(volume, name string, seen ...Seen) error {
	return p.core.Change(catalog.Op{Kind: catalog.Rollback, Volume: volume, Snapshot: name}, seen...)
}

// Clone makes a new volume with a snapshot's content.
func (p *Pool) Clone(volume, name, newVolume string) error {
	return p.core.Change(catalog.Op{Kind: catalog.Clone, Volume: volume, Snapshot: name, NewVolume: newVolume})
}

// CreateSnapshots makes several snapshots at one instant, or none.
func (p *Pool) CreateSnapshots(names []SnapshotName) ([]SnapshotInfo, error) {
	return p.core.CreateSnapshots(names)
}

// StageVolume makes an empty volume that stays hidden until it is published. A quota of 0 is none.
func (p *Pool) StageVolume(name string, size, quota int64) (*Disk, error) {
	return p.core.StageVolume(name, size, quota)
}

// ResizeVolume changes a volume's size. Clients see growth when they reconnect.
func (p *Pool) ResizeVolume(ctx context.Context, name string, size int64, seen ...Seen) error {
	return p.core.ResizeVolume(ctx, name, size, seen...)
}

// Volumes lists the volumes by name.
func (p *Pool) Volumes() []VolumeInfo { return p.core.Volumes() }

// Snapshots lists a volume's snapshots, oldest first, or for "" those of all.
func (p *Pool) Snapshots(volume string) ([]SnapshotInfo, error) { return p.core.Snapshots(volume) }

// OpenDisk opens VOLUME or VOLUME@SNAPSHOT. The empty name means the only
// volume, or else the one called "default".
func (p *Pool) OpenDisk(export string) (*Disk, error) { return p.core.OpenDisk(export) }

// OpenForSalvage is OpenDisk, but also opens a volume when part of the journal is on a
// lost device. doubt then says why its blocks may be older than what was flushed.
func (p *Pool) OpenForSalvage(export string) (d *Disk, doubt, err error) {
	return p.core.OpenForSalvage(export)
}

// OpenDiskByID opens the volume or snapshot that has an ID.
func (p *Pool) OpenDiskByID(id string) (*Disk, error) { return p.core.OpenDiskByID(id) }

// withDisks calls use with some volumes or snapshots open.
func (p *Pool) withDisks(exports []string, use func([]*Disk) error) error {
	disks := make([]*Disk, len(exports))
	for i, export := range exports {
		d, err := p.OpenDisk(export)
		if err != nil {
			return err
		}
		defer d.Close() //nolint:errcheck // fails only for a staged volume
		disks[i] = d
	}
	return use(disks)
}

// Promote makes a replica writable, with the content of its last snapshot.
func (p *Pool) Promote(volume string) error { return p.core.Promote(volume) }
