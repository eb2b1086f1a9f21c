package control

import (
	"fmt"
	"net/url"
	"strings"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
	"dedupvol/internal/store/device"
)

// The operations on devices.
const (
	ListDevices  Op[None, []pool.DeviceInfo]      = "device list"
	AddDevice    Op[NewDevice, pool.DeviceInfo]   = "device add"
	RemoveDevice Op[Device, pool.MigrationStatus] = "device remove"
	ReopenDevice Op[Device, pool.DeviceInfo]      = "device reopen"
	ResizeDevice Op[DeviceSize, ResizedDevice]    = "device resize"
	MapDevice    Op[Device, pool.DeviceMap]       = "device map"
)

// NewDevice adds the device at an absolute path or URI.
type NewDevice struct {
	pooldir.Admission
	Path string `json:"path"`
	Name string `json:"device"`
}

// DeviceSize resizes a device.
type DeviceSize struct {
	Device
	SizeBytes int64 `json:"size_bytes"`
}

// ResizedDevice is a device after a resize, with the draining that it took.
type ResizedDevice struct {
	pool.DeviceInfo
	Migration pool.MigrationStatus `json:"migration"`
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
