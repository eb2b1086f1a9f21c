package control

import (
	"errors"
	"strings"

	"dedupvol/internal/pool"
)

// The operations on volumes.
const (
	Describe     Op[Export, DiskInfo]            = "describe"
	ListVolumes  Op[None, []pool.VolumeInfo]     = "volume list"
	CreateVolume Op[VolumeSize, pool.VolumeInfo] = "volume create"
	DeleteVolume Op[Deletion, None]              = "volume delete"
	RenameVolume Op[NewName, pool.VolumeInfo]    = "volume rename"
	ResizeVolume Op[VolumeSize, pool.VolumeInfo] = "volume resize"
)

// DiskInfo describes an export under its full name.
type DiskInfo struct {
	Export
	SizeBytes int64
	Clients   int
	Snapshots int
}

// VolumeSize creates or resizes a volume.
type VolumeSize struct {
	Export
	SizeBytes int64 `json:"size_bytes"`
}

// Deletion deletes a volume, and if Recursive its snapshots.
type Deletion struct {
	Export
	Recursive bool `json:"recursive"`
}

func (s *Service) volumeInfo(name string) pool.VolumeInfo {
	for _, info := range s.pool.Volumes() {
		if info.Name == name {
			return info
		}
	}
	return pool.VolumeInfo{Name: name}
}

func (s *Service) registerVolumes() {
	p := s.pool
	handle(s, Describe, settles, s.describe)
	handle(s, ListVolumes, settles, func(c *call, _ None) ([]pool.VolumeInfo, error) {
		err := s.refresh(c)
		return p.Volumes(), err
	})
	handle(s, CreateVolume, logged, func(_ *call, v VolumeSize) (pool.VolumeInfo, error) {
		err := p.CreateVolume(v.Volume, v.SizeBytes)
		return s.volumeInfo(v.Volume), err
	})
	handle(s, DeleteVolume, logged|settles, func(_ *call, d Deletion) (None, error) {
		return None{}, p.DeleteVolume(d.Volume, d.Recursive)
	})
	handle(s, RenameVolume, logged|settles, func(_ *call, n NewName) (pool.VolumeInfo, error) {
		err := p.RenameVolume(n.Volume, n.Name)
		return s.volumeInfo(n.Name), err
	})
	handle(s, ResizeVolume, logged|settles, func(_ *call, v VolumeSize) (pool.VolumeInfo, error) {
		err := p.ResizeVolume(v.Volume, v.SizeBytes)
		return s.volumeInfo(v.Volume), err
	})
}

func (s *Service) describe(_ *call, e Export) (DiskInfo, error) {
	disk, err := s.pool.OpenDisk(e.String())
	if err != nil {
		return DiskInfo{}, err
	}
	var info DiskInfo
	info.Volume, info.Snapshot, _ = strings.Cut(disk.Name(), "@")
	info.SizeBytes, err = disk.Size()
	err = errors.Join(err, disk.Close())
	if info.Snapshot == "" {
		volume := s.volumeInfo(info.Volume)
		info.Clients, info.Snapshots = volume.Clients, volume.Snapshots
	}
	return info, err
}
