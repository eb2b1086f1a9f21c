package control

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
)

// The operations on devices.
const (
	ListDevices  Op[None, []pool.DeviceInfo]         = "device list"
	AddDevice    Op[NewDevice, AddedDevice]          = "device add"
	RemoveDevice Op[Removal, pool.MigrationStatus]   = "device remove"
	ReopenDevice Op[Device, pool.DeviceInfo]         = "device reopen"
	OnlineDevice Op[Return, pool.DeviceInfo]         = "device online"
	ClearDevices Op[Devices, []pool.DeviceInfo]      = "device clear"
	ResizeDevice Op[DeviceSize, ResizedDevice]       = "device resize"
	SetDevice    Op[DeviceSettings, pool.DeviceInfo] = "device set"
	MapDevice    Op[Device, pool.DeviceMap]          = "device map"
)

// Devices lists devices by name.
type Devices struct {
	Names []string `json:"devices"`
}

// NewDevice adds the device at an absolute path or URI.
type NewDevice struct {
	pooldir.Admission
	Path string `json:"path"`
	Name string `json:"device"`
	// OnlyIfBlank leaves alone a device with unknown content, so that the user can be asked.
	OnlyIfBlank bool `json:"only_if_blank"`
}

// AddedDevice is the outcome of AddDevice.
type AddedDevice struct {
	pool.DeviceInfo
	// NotBlank says that the device held unknown content. Under OnlyIfBlank it
	// still does, and was not added.
	NotBlank bool     `json:"not_blank"`
	Warnings []string `json:"warnings"`
}

// Removal takes a device, and any further ones, out of the pool.
type Removal struct {
	Device
	Further []string `json:"further_devices"`
}

func (r Removal) names() []string { return append([]string{r.Name}, r.Further...) }

func (r Removal) hint(p *pool.Pool) string { return Migration{From: r.names()}.hint(p) }

// Return takes a device back.
type Return pooldir.Return

func (r Return) hint(p *pool.Pool) string { return Device{r.Name}.hint(p) }

// DeviceSettings changes a device's class.
type DeviceSettings struct {
	Device
	Class pool.Class `json:"class"`
}

// summary names the fast class too, which as the zero value would pass for unset.
func (d DeviceSettings) summary() []slog.Attr {
	return []slog.Attr{slog.String("class", d.Class.String()), slog.String("device", d.Name)}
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
		err := p.RefreshTotals(c.ctx)
		return p.Devices(), err
	})
	handle(s, AddDevice, logged, s.addDevice)
	handle(s, OnlineDevice, logged, s.onlineDevice)
	handle(s, RemoveDevice, logged, s.removeDevices)
	handle(s, ReopenDevice, logged, func(_ *call, d Device) (pool.DeviceInfo, error) {
		err := p.ReopenDevice(d.Name)
		return s.deviceInfo(d.Name), err
	})
	handle(s, SetDevice, logged, func(c *call, d DeviceSettings) (pool.DeviceInfo, error) {
		err := p.SetDeviceClass(c.ctx, d.Name, d.Class, c.progress)
		return s.deviceInfo(d.Name), err
	})
	handle(s, ClearDevices, logged, func(_ *call, d Devices) ([]pool.DeviceInfo, error) {
		err := p.ClearErrors(d.Names)
		return slices.DeleteFunc(p.Devices(), func(info pool.DeviceInfo) bool { return !slices.Contains(d.Names, info.Name) }), err
	})
	handle(s, ResizeDevice, logged, func(c *call, d DeviceSize) (ResizedDevice, error) {
		status, err := p.ResizeDevice(c.ctx, d.Name, d.SizeBytes, c.progress)
		return ResizedDevice{s.deviceInfo(d.Name), status}, err
	})
	handle(s, MapDevice, queries, func(c *call, d Device) (pool.DeviceMap, error) {
		if err := p.RefreshTotals(c.ctx); err != nil {
			return pool.DeviceMap{}, err
		}
		return p.DeviceMap(d.Name)
	})
}

func (s *Service) removeDevices(c *call, r Removal) (pool.MigrationStatus, error) {
	before := s.pool.Devices()
	status, err := s.pool.RemoveDevices(c.ctx, r.names(), c.progress)
	s.listMu.Lock()
	defer s.listMu.Unlock()
	after := s.pool.Devices()
	for _, d := range before {
		// A new disk may have taken the path of a dead one.
		if d.Path == "" || slices.ContainsFunc(after, func(o pool.DeviceInfo) bool { return o.Path == d.Path }) {
			continue
		}
		if err := s.lock.Unlist(s.pool, d.Path); err != nil {
			s.host.Logger.Warn("the device list still names a removed device", "device", d.Name, "error", err)
		}
	}
	return status, err
}

func (s *Service) onlineDevice(c *call, back Return) (pool.DeviceInfo, error) {
	if s.host.Endpoint.serves(back.Path) {
		return pool.DeviceInfo{}, errOwnExport(back.Path)
	}
	s.listMu.Lock()
	err := s.lock.OnlineDevice(c.ctx, s.pool, pooldir.Return(back))
	s.listMu.Unlock()
	if err == nil {
		if err = s.pool.Protect(c.ctx, c.progress); errors.Is(err, pool.ErrNoSpace) {
			err = nil // the device is back, and the status warns of what has too few copies
		}
	}
	return s.deviceInfo(back.Name), err
}

func errOwnExport(path string) error {
	return fmt.Errorf("%s is an export of this very pool, which cannot be stored in itself: name another server's", path)
}

func (s *Service) addDevice(_ *call, d NewDevice) (added AddedDevice, err error) {
	if s.host.Endpoint.serves(d.Path) {
		return added, errOwnExport(d.Path)
	}
	d.NotBlank = func(path string) error {
		if added.NotBlank = true; d.OnlyIfBlank {
			return fmt.Errorf("%s is not blank", path)
		}
		return nil
	}
	s.listMu.Lock()
	defer s.listMu.Unlock()
	if added.DeviceInfo, err = s.lock.AddDevice(s.pool, d.Path, d.Name, d.Admission); err == nil {
		added.Warnings = s.lock.OwnerWarnings(d.Path)
	}
	return added, err
}

// serves reports whether a device path is an NBD URI of this server's socket.
func (e Endpoint) serves(path string) bool {
	socket, _ := hostpath.ParseSocketURI(path)
	return e.Socket != "" && hostpath.SameFile(socket, e.Socket)
}

func (s *Service) deviceInfo(name string) pool.DeviceInfo {
	for _, info := range s.pool.Devices() {
		if info.Name == name {
			return info
		}
	}
	return pool.DeviceInfo{Name: name}
}
