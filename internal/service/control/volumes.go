package control

import (
	"cmp"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
)

// The operations on volumes.
const (
	Describe     Op[Export, DiskInfo]                = "describe"
	ListVolumes  Op[None, []pool.VolumeInfo]         = "volume list"
	CreateVolume Op[VolumeSize, pool.VolumeInfo]     = "volume create"
	DeleteVolume Op[Deletion, None]                  = "volume delete"
	RenameVolume Op[NewName, pool.VolumeInfo]        = "volume rename"
	ResizeVolume Op[VolumeSize, pool.VolumeInfo]     = "volume resize"
	SetVolume    Op[VolumeSettings, pool.VolumeInfo] = "volume set"
	// ListNames returns the names of all volumes and snapshots by their ids.
	ListNames Op[None, map[string]string] = "names"
)

// DiskInfo describes an export under its full name.
type DiskInfo struct {
	Export
	ID        string
	SizeBytes int64
	Seen      pool.Seen
	Clients   int
	Snapshots int
}

// VolumeSize creates or resizes a volume.
type VolumeSize struct {
	Export
	SizeBytes  int64     `json:"size_bytes"`
	Seen       pool.Seen `json:"seen,omitzero"`         // for a resize
	QuotaBytes *int64    `json:"quota_bytes,omitempty"` // for a new volume
	Class      pool.Pin  `json:"class,omitzero"`        // likewise
}

// VolumeSettings changes how a volume is served. What is nil stays as it is.
type VolumeSettings struct {
	Export
	Exclusive *bool `json:"exclusive"`
	ReadOnly  *bool `json:"read_only"`
	// A limit of 0 is none.
	QuotaBytes   *int64    `json:"quota_bytes"`
	MaxIOPS      *int64    `json:"max_iops"`
	MaxRateBytes *int64    `json:"max_rate_bytes"`
	Class        *pool.Pin `json:"class"`
}

// ChangesServing reports whether v sets a part of pool.Serving.
func (v VolumeSettings) ChangesServing() bool {
	return v.ReadOnly != nil || v.Class != nil || v.QuotaBytes != nil || v.MaxIOPS != nil || v.MaxRateBytes != nil
}

func (v VolumeSettings) applyTo(s *pool.Serving) {
	s.Class = *cmp.Or(v.Class, &s.Class)
	s.QuotaBytes = *cmp.Or(v.QuotaBytes, &s.QuotaBytes)
	s.ReadOnly, s.MaxIOPS, s.MaxRateBytes = *cmp.Or(v.ReadOnly, &s.ReadOnly), *cmp.Or(v.MaxIOPS, &s.MaxIOPS), *cmp.Or(v.MaxRateBytes, &s.MaxRateBytes)
}

// Deletion deletes a volume, and if Recursive its snapshots.
type Deletion struct {
	Export
	Recursive bool      `json:"recursive"`
	Seen      pool.Seen `json:"seen,omitzero"`
}

func (s *Service) volumeInfo(name string) pool.VolumeInfo {
	if found, err := s.pool.FindVolume(name); err == nil {
		return found.VolumeInfo
	}
	return pool.VolumeInfo{Name: name}
}

func (s *Service) registerVolumes() {
	p := s.pool
	s.registerDeleted()
	handle(s, Describe, settles, s.describe)
	handle(s, ListVolumes, settles, func(c *call, _ None) ([]pool.VolumeInfo, error) {
		err := p.Refresh(c.ctx)
		return p.Volumes(), err
	})
	handle(s, ListNames, 0, func(*call, None) (map[string]string, error) { return s.names(), nil })
	handle(s, CreateVolume, logged, func(_ *call, v VolumeSize) (pool.VolumeInfo, error) {
		err := p.CreateServedVolume(v.Volume, v.SizeBytes, pool.Serving{QuotaBytes: *cmp.Or(v.QuotaBytes, new(int64)), Class: v.Class})
		return s.volumeInfo(v.Volume), err
	})
	handle(s, DeleteVolume, logged|settles, func(_ *call, d Deletion) (None, error) {
		if err := p.DeleteVolume(d.Volume, d.Recursive, d.Seen); err != nil {
			return None{}, err
		}
		return None{}, afterwards("deleted", s.moveBootEntries(map[string]string{d.Volume: ""}))
	})
	handle(s, RenameVolume, logged|settles, func(_ *call, n NewName) (pool.VolumeInfo, error) {
		err := p.RenameVolume(n.Volume, n.Name)
		if err == nil {
			s.volumesChanged()
			err = afterwards("renamed", s.moveBootEntries(map[string]string{n.Volume: n.Name}))
		}
		return s.volumeInfo(n.Name), err
	})
	handle(s, ResizeVolume, logged|settles, func(c *call, v VolumeSize) (pool.VolumeInfo, error) {
		err := p.ResizeVolume(c.ctx, v.Volume, v.SizeBytes, v.Seen)
		s.volumesChanged()
		return s.volumeInfo(v.Volume), err
	})
	handle(s, SetVolume, logged|settles, func(c *call, v VolumeSettings) (_ pool.VolumeInfo, err error) {
		if v.QuotaBytes != nil && *v.QuotaBytes > 0 {
			err = p.SettleCharges(c.ctx) // the charge of an older pool's volume may still be a guess
		}
		if v.ChangesServing() && err == nil {
			err = p.SetServing(v.Volume, v.applyTo)
		}
		if v.Exclusive != nil && err == nil {
			err = p.SetExclusive(v.Volume, *v.Exclusive)
		}
		if v.Class != nil && err == nil {
			err = afterwards("pinned", p.FollowClasses(c.ctx, c.progress))
		}
		s.volumesChanged()
		return s.volumeInfo(v.Volume), err
	})
}

// afterwards words the failure of a step that follows a change to a volume.
func afterwards(done string, err error) error {
	if err != nil {
		return fault.Newf(errPartlyDone, "the volume is %s, but there was a failure in %w", done, err)
	}
	return nil
}

func (s *Service) describe(_ *call, e Export) (DiskInfo, error) {
	disk, err := s.pool.OpenDisk(e.String())
	if err != nil {
		return DiskInfo{}, err
	}
	seen := disk.Seen()
	info := DiskInfo{Export: ParseExport(disk.Name()), ID: seen.ID, SizeBytes: seen.SizeBytes, Seen: seen}
	err = disk.Close()
	if info.Snapshot == "" {
		volume := s.volumeInfo(info.Volume)
		info.Clients, info.Snapshots = volume.Clients, volume.Snapshots
	}
	return info, err
}
