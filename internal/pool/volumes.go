package pool

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/block"
)

// VolumeInfo describes a volume.
type VolumeInfo struct {
	ID              string `json:"id"` // see Disk.ID
	Name            string `json:"name"`
	SizeBytes       int64  `json:"size_bytes"`
	ReferencedBytes int64  `json:"referenced_bytes"`
	// ExclusiveBytes is what deleting it alone would free. It may lag.
	ExclusiveBytes int64 `json:"exclusive_bytes"`
	// UsedBytes is what deleting it with its snapshots would free. It may lag.
	UsedBytes int64     `json:"used_bytes"`
	Exclusive bool      `json:"exclusive"`
	Snapshots int       `json:"snapshots"`
	Clients   int       `json:"clients"`
	Origin    string    `json:"origin"`
	Created   time.Time `json:"created"`
}

// SnapshotInfo describes a snapshot, with figures as in VolumeInfo.
type SnapshotInfo struct {
	ID              string    `json:"id"`
	Volume          string    `json:"volume"`
	Name            string    `json:"name"`
	SizeBytes       int64     `json:"size_bytes"`
	ReferencedBytes int64     `json:"referenced_bytes"`
	ExclusiveBytes  int64     `json:"exclusive_bytes"`
	Held            bool      `json:"held"`
	Clients         int       `json:"clients"`
	Created         time.Time `json:"created"`
}

func (p *Pool) snapshotInfo(s *catalog.Image) SnapshotInfo {
	return SnapshotInfo{p.id(s.Version), s.Volume.Name, s.Name, s.SizeBytes, s.MappedBlocks * block.Size, s.ExclusiveBytes, s.Held, s.Clients, s.Created}
}

// Volumes lists the volumes by name.
func (p *Pool) Volumes() []VolumeInfo {
	p.writers.Lock()
	defer p.writers.Unlock()
	infos := []VolumeInfo{}
	for _, v := range p.catalog.Volumes(false) {
		info := VolumeInfo{p.id(v.Version), v.Name, v.SizeBytes, v.MappedBlocks * block.Size, v.ExclusiveBytes, v.UsedBytes, v.Exclusive, len(v.Snapshots), v.Clients, "", v.Created}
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
			infos = append(infos, p.snapshotInfo(s))
		}
	}
	return infos, nil
}

// change carries out an Op and makes it durable: one journal record and one
// sync, whatever it acts on.
func (p *Pool) change(op catalog.Op) error {
	return p.changeWith(func() ([]catalog.Op, error) { return []catalog.Op{op}, nil }, nil)
}

// changeWith calls choose for the Ops and then, if set, done, both under writers.
func (p *Pool) changeWith(choose func() ([]catalog.Op, error), done func()) error {
	for admitted, overdraft := false, false; ; admitted = true {
		// The first round only checks, so that a refusal writes nothing.
		if err := p.owned(); err != nil {
			return err
		}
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

func (p *Pool) tryChange(choose func() ([]catalog.Op, error), done func(), admitted, overdraft bool) (purpose, error) {
	p.writers.Lock()
	defer p.writers.Unlock()
	ops, err := choose()
	if err != nil {
		return 0, err
	}
	now := time.Now().UTC()
	for i := range ops {
		ops[i].Time = now
	}
	record := catalogRecord(ops...)
	if len(record) > p.log.MaxRecordBytes() {
		return 0, fault.Newf(ErrInvalid, "the names of %d snapshots are too long to be made at one instant; name fewer", len(ops))
	}
	apply, err := p.catalog.PrepareAll(ops)
	if err != nil {
		return 0, err
	}
	why := trimming
	if ops[0].Kind.Frees() {
		why = deleting
	}
	if !admitted || !p.hasRoom(why, overdraft) {
		return why, errAgain
	}
	if err := p.log.AppendRecord(record, func() error { return p.applied(ops, apply) }); err != nil {
		return why, p.appendFailed(err)
	}
	if done != nil {
		done()
	}
	return why, nil
}

func (p *Pool) applied(ops []catalog.Op, apply func() error) error {
	if ops[0].Kind.Frees() {
		p.ledger.deletions++
	}
	p.changed(int64(len(ops)))
	return apply()
}

// CreateVolume makes an empty volume.
func (p *Pool) CreateVolume(name string, size int64) error {
	return p.change(catalog.Op{Kind: catalog.Create, Volume: name, SizeBytes: size})
}

// StageVolume makes an empty volume that stays hidden until Publish. Closing
// the disk before that, or a crash, drops it.
func (p *Pool) StageVolume(name string, size int64) (d *Disk, err error) {
	err = p.changeWith(func() ([]catalog.Op, error) {
		return []catalog.Op{{Kind: catalog.Stage, Volume: name, SizeBytes: size}}, nil
	}, func() {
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
	return d.pool.changeWith(func() ([]catalog.Op, error) {
		return []catalog.Op{{Kind: catalog.Publish, Volume: d.name, SizeBytes: size}}, nil
	}, func() { d.size.Store(size) })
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
	err = p.changeWith(func() ([]catalog.Op, error) {
		others := *d.image
		if others.Clients--; size >= before {
			others.Clients = 0
		}
		return []catalog.Op{{Kind: catalog.Resize, Volume: d.image.Name, SizeBytes: size}}, catalog.CheckClosed("shrink", &others)
	}, func() {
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

// SnapshotName names a snapshot that is to be made. An empty Volume is taken as
// OpenDisk takes it, and an empty Name becomes the time in UTC.
type SnapshotName struct{ Volume, Name string }

// CreateSnapshot keeps every write to a volume that has returned.
func (p *Pool) CreateSnapshot(volume, name string) (SnapshotInfo, error) {
	infos, err := p.CreateSnapshots([]SnapshotName{{volume, name}})
	if err != nil {
		return SnapshotInfo{}, err
	}
	return infos[0], nil
}

// CreateSnapshots makes several snapshots at one instant, or none.
func (p *Pool) CreateSnapshots(names []SnapshotName) (infos []SnapshotInfo, err error) {
	if len(names) == 0 {
		return nil, fault.Newf(ErrInvalid, "name a volume to take a snapshot of")
	}
	ops, volumes := make([]catalog.Op, len(names)), make([]*catalog.Volume, len(names))
	err = p.changeWith(func() (_ []catalog.Op, err error) {
		for i, name := range names {
			if volumes[i], err = p.catalog.Volume(name.Volume); err != nil {
				return nil, err
			}
		}
		stamp := unusedStamp(volumes)
		for i, name := range names {
			ops[i] = catalog.Op{Kind: catalog.TakeSnapshot, Volume: volumes[i].Name, Snapshot: cmp.Or(name.Name, stamp)}
		}
		return ops, nil
	}, func() {
		for i, op := range ops {
			s, _ := volumes[i].Snapshot(op.Snapshot) // it has just been made
			infos = append(infos, p.snapshotInfo(s))
		}
	})
	return infos, err
}

// unusedStamp returns the time in UTC as a name that none of the volumes has.
func unusedStamp(volumes []*catalog.Volume) string {
	stamp := time.Now().UTC().Format("20060102-150405")
	name := stamp
	taken := func(v *catalog.Volume) bool {
		_, err := v.Snapshot(name)
		return err == nil
	}
	for n := 2; slices.ContainsFunc(volumes, taken); n++ {
		name = fmt.Sprintf("%s-%d", stamp, n)
	}
	return name
}

// HoldSnapshot keeps a snapshot from being deleted, or allows that again.
func (p *Pool) HoldSnapshot(volume, name string, held bool) error {
	op := catalog.Op{Kind: catalog.Release, Volume: volume, Snapshot: name}
	if held {
		op.Kind = catalog.Hold
	}
	return p.change(op)
}

// SetExclusive records whether only one client at a time may write a volume.
// Enforcing that is up to whoever knows the clients.
func (p *Pool) SetExclusive(volume string, on bool) error {
	op := catalog.Op{Kind: catalog.MakeShared, Volume: volume}
	if on {
		op.Kind = catalog.MakeExclusive
	}
	return p.change(op)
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
