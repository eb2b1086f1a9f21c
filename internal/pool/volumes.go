package pool

import (
	"errors"
	"fmt"
	"time"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/store/block"
)

// VolumeInfo describes a volume.
type VolumeInfo struct {
	Name            string `json:"name"`
	SizeBytes       int64  `json:"size_bytes"`
	ReferencedBytes int64  `json:"referenced_bytes"`
	// ExclusiveBytes is what deleting it alone would free. It may lag.
	ExclusiveBytes int64     `json:"exclusive_bytes"`
	Snapshots      int       `json:"snapshots"`
	Clients        int       `json:"clients"`
	Origin         string    `json:"origin"`
	Created        time.Time `json:"created"`
}

// SnapshotInfo describes a snapshot, with figures as in VolumeInfo.
type SnapshotInfo struct {
	Volume          string    `json:"volume"`
	Name            string    `json:"name"`
	SizeBytes       int64     `json:"size_bytes"`
	ReferencedBytes int64     `json:"referenced_bytes"`
	ExclusiveBytes  int64     `json:"exclusive_bytes"`
	Clients         int       `json:"clients"`
	Created         time.Time `json:"created"`
}

func snapshotInfo(s *catalog.Image) SnapshotInfo {
	return SnapshotInfo{s.Volume.Name, s.Name, s.SizeBytes, s.MappedBlocks * block.Size, s.ExclusiveBytes, s.Clients, s.Created}
}

// Volumes lists the volumes by name.
func (p *Pool) Volumes() []VolumeInfo {
	p.writers.Lock()
	defer p.writers.Unlock()
	infos := []VolumeInfo{}
	for _, v := range p.catalog.Volumes(false) {
		info := VolumeInfo{v.Name, v.SizeBytes, v.MappedBlocks * block.Size, v.ExclusiveBytes, len(v.Snapshots), v.Clients, "", v.Created}
		origin, _ := p.catalog.Tree.Origin(v.Version.Line)
		if s := p.catalog.Image(origin); s != nil && s.Volume != v {
			info.Origin = s.Export()
		}
		infos = append(infos, info)
	}
	return infos
}

// Snapshots lists a volume's snapshots, oldest first, or for "" those of all.
func (p *Pool) Snapshots(volume string) ([]SnapshotInfo, error) {
	p.writers.Lock()
	defer p.writers.Unlock()
	volumes := p.catalog.Volumes(false)
	if volume != "" {
		v, err := p.catalog.Volume(volume)
		if err != nil {
			return nil, err
		}
		volumes = []*catalog.Volume{v}
	}
	infos := []SnapshotInfo{}
	for _, v := range volumes {
		for _, s := range v.Snapshots {
			infos = append(infos, snapshotInfo(s))
		}
	}
	return infos, nil
}

// change carries out an Op and makes it durable: one journal record and one
// sync, whatever it acts on.
func (p *Pool) change(op catalog.Op) error {
	return p.changeWith(func() (catalog.Op, error) { return op, nil }, nil)
}

// changeWith calls choose for the Op and then, if set, done, both under writers.
func (p *Pool) changeWith(choose func() (catalog.Op, error), done func(catalog.Op)) error {
	for admitted, overdraft := false, false; ; admitted = true {
		// The first round only checks, so that a refusal writes nothing.
		why, err := p.tryChange(choose, done, admitted, overdraft)
		if err == nil {
			return p.sync()
		}
		if !errors.Is(err, errAgain) {
			return err
		}
		if overdraft, err = p.admit(why, 1); err != nil {
			return err
		}
	}
}

func (p *Pool) tryChange(choose func() (catalog.Op, error), done func(catalog.Op), admitted, overdraft bool) (purpose, error) {
	p.writers.Lock()
	defer p.writers.Unlock()
	op, err := choose()
	if err != nil {
		return 0, err
	}
	op.Time = time.Now().UTC()
	apply, err := p.catalog.Prepare(op)
	if err != nil {
		return 0, err
	}
	why := trimming
	if op.Kind.Frees() {
		why = deleting
	}
	if !admitted || !p.hasRoom(why, overdraft) {
		return why, errAgain
	}
	if err := p.log.AppendRecord(catalogRecord(op), func() error { return p.applied(op, apply) }); err != nil {
		return why, p.appendFailed(err)
	}
	if done != nil {
		done(op)
	}
	return why, nil
}

func (p *Pool) applied(op catalog.Op, apply func() error) error {
	if op.Kind.Frees() {
		p.ledger.deletions++
	}
	p.changed(1)
	return apply()
}

// CreateVolume makes an empty volume.
func (p *Pool) CreateVolume(name string, size int64) error {
	return p.change(catalog.Op{Kind: catalog.Create, Volume: name, SizeBytes: size})
}

// StageVolume makes an empty volume that stays hidden until Publish. Closing
// the disk before that, or a crash, drops it.
func (p *Pool) StageVolume(name string, size int64) (d *Disk, err error) {
	err = p.changeWith(func() (catalog.Op, error) {
		return catalog.Op{Kind: catalog.Stage, Volume: name, SizeBytes: size}, nil
	}, func(catalog.Op) {
		for _, v := range p.catalog.Volumes(true) {
			if v.Name == name {
				d = p.newDisk(&v.Image)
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
		if err := d.zero(size, MaxVolumeBytes); err != nil {
			return err
		}
	}
	return d.pool.changeWith(func() (catalog.Op, error) {
		return catalog.Op{Kind: catalog.Publish, Volume: d.name, SizeBytes: size}, nil
	}, func(catalog.Op) { d.size.Store(size) })
}

// DeleteVolume deletes a volume, and with recursive its snapshots too.
func (p *Pool) DeleteVolume(name string, recursive bool) error {
	if recursive {
		return p.change(catalog.Op{Kind: catalog.DeleteRecursive, Volume: name})
	}
	return p.change(catalog.Op{Kind: catalog.Delete, Volume: name})
}

// RenameVolume renames a volume. Its clients stay connected.
func (p *Pool) RenameVolume(from, to string) error {
	return p.change(catalog.Op{Kind: catalog.Rename, Volume: from, NewVolume: to})
}

// ResizeVolume changes a volume's size. Clients see growth when they reconnect.
//
// What lies beyond the smaller size is zeroed after a shrink, and again before
// growth, in case a crash came between.
func (p *Pool) ResizeVolume(name string, size int64) error {
	if err := errors.Join(CheckName(name), catalog.CheckSize(size)); err != nil {
		return err
	}
	p.resizing.Lock()
	defer p.resizing.Unlock()
	d, err := p.OpenDisk(name)
	if err != nil {
		return err
	}
	defer func() {
		p.writers.Lock()
		p.shrinking = nil
		p.writers.Unlock()
		_ = d.Close() // fails only for a staged volume
	}()
	before := d.size.Load()
	if size > before {
		if err := d.zero(before, MaxVolumeBytes); err != nil {
			return err
		}
	}
	err = p.changeWith(func() (catalog.Op, error) {
		others := *d.image
		if others.Clients--; size >= before {
			others.Clients = 0
		}
		return catalog.Op{Kind: catalog.Resize, Volume: d.image.Name, SizeBytes: size}, catalog.CheckClosed("shrink", &others)
	}, func(catalog.Op) {
		if size < before {
			p.shrinking = d.image
		}
	})
	if err != nil || size >= before {
		return err
	}
	if err := d.zero(size, MaxVolumeBytes); err != nil {
		return fmt.Errorf("volume %q is shrunk, but not all of its old tail is freed: %w", name, err)
	}
	return p.sync()
}

// CreateSnapshot keeps every write that has returned. An empty volume name is
// taken as OpenDisk takes it, and an empty name becomes the time in UTC.
func (p *Pool) CreateSnapshot(volume, name string) (info SnapshotInfo, err error) {
	var v *catalog.Volume
	err = p.changeWith(func() (op catalog.Op, err error) {
		if v, err = p.catalog.Volume(volume); err != nil {
			return op, err
		}
		op = catalog.Op{Kind: catalog.TakeSnapshot, Volume: v.Name, Snapshot: name}
		for stamp, n := time.Now().UTC().Format("20060102-150405"), 1; op.Snapshot == ""; n++ {
			candidate := stamp
			if n > 1 {
				candidate = fmt.Sprintf("%s-%d", stamp, n)
			}
			if _, err := v.Snapshot(candidate); err != nil {
				op.Snapshot = candidate
			}
		}
		return op, nil
	}, func(catalog.Op) { info = snapshotInfo(v.Snapshots[len(v.Snapshots)-1]) })
	return info, err
}

// DeleteSnapshot deletes a snapshot. Its clones keep their content.
func (p *Pool) DeleteSnapshot(volume, name string) error {
	return p.change(catalog.Op{Kind: catalog.DeleteSnapshot, Volume: volume, Snapshot: name})
}

// Rollback gives a volume the content and size of one of its snapshots. The
// later snapshots stay.
func (p *Pool) Rollback(volume, name string) error {
	return p.change(catalog.Op{Kind: catalog.Rollback, Volume: volume, Snapshot: name})
}

// Clone makes a new volume with a snapshot's content.
func (p *Pool) Clone(volume, name, newVolume string) error {
	return p.change(catalog.Op{Kind: catalog.Clone, Volume: volume, Snapshot: name, NewVolume: newVolume})
}
