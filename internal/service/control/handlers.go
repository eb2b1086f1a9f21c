package control

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"strings"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
	"dedupvol/internal/store/device"
)

// refresh brings the space figures up to date. A pool too hurt for that must
// still be shown, and its status says that the figures lag.
func (s *Service) refresh(c *call) error {
	if err := s.pool.Refresh(c.ctx); err != nil && c.ctx.Err() == nil {
		s.host.Logger.Debug("the space figures could not be refreshed", "error", err)
	}
	return c.ctx.Err()
}

func (s *Service) registerPool() {
	p := s.pool
	handle(s, Locate, 0, func(*call, None) (Endpoint, error) { return s.host.Endpoint, nil })
	handle(s, Status, 0, func(c *call, _ None) (pool.Status, error) {
		err := s.refresh(c)
		status := p.Status()
		status.Warnings = append(status.Warnings, pooldir.HostWarnings(status.Devices)...)
		return status, err
	})
	handle(s, GC, logged, func(c *call, _ None) (pool.GCReport, error) { return p.GC(c.ctx, c.progress) })
	handle(s, Defrag, logged, func(c *call, volumes Volumes) ([]pool.DefragReport, error) {
		return p.Defrag(c.ctx, volumes.Names, c.progress)
	})
	handle(s, Check, logged, func(c *call, o CheckOptions) (pool.CheckReport, error) { return p.Check(c.ctx, o.Repair) })
	handle(s, Scrub, logged, func(c *call, o ScrubOptions) (pool.ScrubReport, error) {
		return p.Scrub(c.ctx, o.RateBytes, c.progress)
	})
	handle(s, PlanMigration, 0, func(c *call, m Migration) (pool.MigrationStatus, error) {
		return p.PlanMigration(c.ctx, pool.Migration(m))
	})
	handle(s, StartMigration, logged, func(c *call, m Migration) (pool.MigrationStatus, error) {
		return p.StartMigration(c.ctx, pool.Migration(m))
	})
	handle(s, WaitMigration, 0, func(c *call, _ None) (pool.MigrationStatus, error) { return p.WaitMigration(c.ctx, c.progress) })
	handle(s, MigrationStatus, 0, func(*call, None) (pool.MigrationStatus, error) { return p.MigrationStatus(), nil })
	handle(s, CancelMigration, logged, func(*call, None) (pool.MigrationStatus, error) {
		err := p.CancelMigration()
		return p.MigrationStatus(), err
	})
}

func (s *Service) registerDevices() {
	p := s.pool
	handle(s, ListDevices, 0, func(c *call, _ None) ([]pool.DeviceInfo, error) {
		err := s.refresh(c)
		return p.Devices(), err
	})
	handle(s, AddDevice, logged, func(_ *call, d NewDevice) (pool.DeviceInfo, error) {
		if s.host.Endpoint.serves(d.Path) {
			return pool.DeviceInfo{}, fmt.Errorf("%s is an export of this very pool, which cannot be stored in itself: name another server's", d.Path)
		}
		s.listMu.Lock()
		defer s.listMu.Unlock()
		return s.lock.AddDevice(p, d.Path, d.Name, d.Admission)
	})
	handle(s, RemoveDevice, logged, func(c *call, d Device) (pool.MigrationStatus, error) {
		status, err := p.RemoveDevice(c.ctx, d.Name, c.progress)
		if err != nil {
			return status, err
		}
		s.listMu.Lock()
		defer s.listMu.Unlock()
		if err := s.lock.Record(p); err != nil {
			s.host.Logger.Warn("the device list still names a removed device", "device", d.Name, "error", err)
		}
		return status, nil
	})
	handle(s, ReopenDevice, logged, func(_ *call, d Device) (pool.DeviceInfo, error) {
		err := p.ReopenDevice(d.Name)
		return s.deviceInfo(d.Name), err
	})
	handle(s, ResizeDevice, logged, func(c *call, d DeviceSize) (ResizedDevice, error) {
		status, err := p.ResizeDevice(c.ctx, d.Name, d.SizeBytes, c.progress)
		return ResizedDevice{s.deviceInfo(d.Name), status}, err
	})
	handle(s, MapDevice, 0, func(c *call, d Device) (pool.DeviceMap, error) {
		if err := s.refresh(c); err != nil {
			return pool.DeviceMap{}, err
		}
		return p.DeviceMap(d.Name)
	})
}

// serves reports whether a device path is an NBD URI of this server's socket.
func (e Endpoint) serves(path string) bool {
	_, query, _ := strings.Cut(path, "?")
	parameters, _ := url.ParseQuery(strings.ReplaceAll(query, "+", "%2B"))
	return device.IsURI(path) && e.Socket != "" && pooldir.SameFile(parameters.Get("socket"), e.Socket)
}

func (s *Service) deviceInfo(name string) pool.DeviceInfo {
	for _, info := range s.pool.Devices() {
		if info.Name == name {
			return info
		}
	}
	return pool.DeviceInfo{Name: name}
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

func (s *Service) registerSnapshots() {
	p := s.pool
	handle(s, ListSnapshots, settles, func(c *call, e Export) ([]pool.SnapshotInfo, error) {
		refreshErr := s.refresh(c)
		snapshots, err := p.Snapshots(e.Volume)
		return snapshots, cmp.Or(refreshErr, err)
	})
	handle(s, CreateSnapshot, logged, func(_ *call, e Export) (pool.SnapshotInfo, error) {
		return p.CreateSnapshot(e.Volume, e.Snapshot)
	})
	handle(s, DeleteSnapshot, logged|settles, func(_ *call, e Export) (None, error) {
		return None{}, p.DeleteSnapshot(e.Volume, e.Snapshot)
	})
	handle(s, Rollback, logged|settles, func(_ *call, e Export) (pool.VolumeInfo, error) {
		err := p.Rollback(e.Volume, e.Snapshot)
		return s.volumeInfo(e.Volume), err
	})
	handle(s, Clone, logged, func(_ *call, n NewName) (pool.VolumeInfo, error) {
		err := p.Clone(n.Volume, n.Snapshot, n.Name)
		return s.volumeInfo(n.Name), err
	})
}
