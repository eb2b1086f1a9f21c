package pooldir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"dedupvol/internal/cli/units"
	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
)

// DefaultVolume is the volume that the default pool starts with.
const DefaultVolume = "default"

// Admission says how paths become devices.
type Admission struct {
	SizeBytes int64 `json:"size_bytes"` // of the sparse file made for a path that does not exist
	Force     bool  `json:"force"`      // take a device whatever it holds
}

// candidate is a device on its way into a pool.
type candidate struct {
	pool.Member
	made bool
}

// abandon undoes admit.
func (c candidate) abandon() {
	c.Device.Close()
	if c.made {
		os.Remove(c.Path)
	}
}

func (l *Lock) admit(path string, a Admission) (candidate, error) {
	isPath := func(own string) bool { return SameFile(own, path) }
	if slices.ContainsFunc(append(l.OwnFiles(), l.NBDSocket()), isPath) {
		return candidate{}, fmt.Errorf("%s is kept for the pool directory's own use: choose another path", path)
	}
	d, err := device.Open(path)
	if errors.Is(err, fs.ErrNotExist) && !device.IsURI(path) {
		d, err = createFile(path, a.SizeBytes)
		return candidate{pool.Member{Path: path, Device: d}, true}, err
	}
	if err == nil && !a.Force {
		if err = checkUnused(path, d); err != nil {
			d.Close()
		}
	}
	return candidate{Member: pool.Member{Path: path, Device: d}}, err
}

func createFile(path string, size int64) (device.Device, error) {
	switch {
	case strings.HasPrefix(path, "/dev/") && !strings.HasPrefix(path, "/dev/shm/"):
		return nil, fmt.Errorf("there is no device %s: `lsblk` lists the block devices", path)
	case size == 0:
		return nil, fmt.Errorf("%s does not exist: give --size to make it a sparse file", path)
	case size < pool.MinDeviceBytes:
		return nil, fmt.Errorf("%s is too small for the device %s: give a --size of at least %s",
			units.FormatSize(size), path, units.FormatSize(pool.MinDeviceBytes))
	}
	return device.CreateFile(path, size)
}

func checkUnused(path string, d device.Device) error {
	label, err := pool.ReadLabel(d)
	if err == nil {
		return fmt.Errorf("%s holds the label of %s in dedupvol pool %s: bring that pool back with `dedupvol pool import`, "+
			"or overwrite it with --force", path, label.DeviceName, label.PoolID)
	}
	if !errors.Is(err, pool.ErrNoLabel) {
		return fmt.Errorf("%s may belong to a pool (%w): overwrite it with --force if you are sure", path, err)
	}
	what, err := device.Probe(d)
	if err != nil {
		return fmt.Errorf("looking at what %s holds: %w", path, err)
	}
	if what != "" {
		return fmt.Errorf("%s holds %s: choose another device, or overwrite it with --force", path, what)
	}
	return nil
}

// Create makes a pool with no volume. A refusal leaves every path as it was.
func (l *Lock) Create(paths []string, a Admission, config pool.Config) error {
	if l.HasPool() {
		return fmt.Errorf("there is a pool in %s already: grow it with `dedupvol device add`, or name another directory with --pool", l.Dir)
	}
	if err := l.clearUnfinished(); err != nil {
		return err
	}
	if err := l.format(paths, a, config); err != nil {
		return err
	}
	if err := l.writeList(listName, paths); err != nil {
		return fmt.Errorf("%w; the devices are formatted, so finish with `dedupvol pool import`", err)
	}
	return nil
}

func (l *Lock) format(paths []string, a Admission, config pool.Config) (err error) {
	if err := checkDistinct(paths); err != nil {
		return err
	}
	var members []pool.Member
	for _, path := range paths {
		c, admitErr := l.admit(path, a)
		if admitErr != nil {
			return admitErr
		}
		members = append(members, c.Member)
		defer func() {
			if err != nil {
				c.abandon()
			} else {
				c.Device.Close()
			}
		}()
	}
	return pool.Create(members, config)
}

func (d Dir) defaultDevices() []string { return []string{d.file("dev1"), d.file("dev2")} }

// CreateDefault makes a pool of two sparse files in the directory, with one
// thin volume. The list has another name until all is done. So after a crash
// that name proves the files to be leftovers, and without it they are never
// touched.
func (l *Lock) CreateDefault() error {
	if err := l.clearUnfinished(); err != nil {
		return err
	}
	paths := l.defaultDevices()
	for _, path := range paths {
		if _, err := os.Lstat(path); err == nil {
			return fmt.Errorf("%s exists, but %s has no device list: bring the pool back with `dedupvol pool import PATH...`, "+
				"or move the file away to start a new one", path, l.Dir)
		}
	}
	var host unix.Statfs_t
	if err := unix.Statfs(string(l.Dir), &host); err != nil {
		return fmt.Errorf("measuring the file system of %s: %w", l.Dir, err)
	}
	deviceBytes, volumeBytes := defaultSizes(int64(host.Bavail) * host.Bsize)
	err := l.writeList(pendingName, paths)
	if err == nil {
		err = l.format(paths, Admission{SizeBytes: deviceBytes}, pool.Config{})
	}
	if err == nil {
		err = createVolume(paths, volumeBytes)
	}
	if err == nil {
		err = os.Rename(l.file(pendingName), l.file(listName))
	}
	if err != nil {
		return errors.Join(fmt.Errorf("making the default pool: %w", err), l.clearUnfinished())
	}
	return l.sync()
}

// defaultSizes shares the host's free space between the two devices.
func defaultSizes(hostFreeBytes int64) (deviceBytes, volumeBytes int64) {
	const (
		step      = 1 << 30
		maxDevice = 8 << 40 // well below ext4's limit on a file
		minVolume = 100 << 30
	)
	deviceBytes = min((hostFreeBytes/2/step+1)*step, maxDevice)
	return deviceBytes, max(2*deviceBytes, minVolume)
}

func createVolume(paths []string, size int64) error {
	p, err := pool.Open(openMembers(paths), pool.Options{})
	if err != nil {
		return err
	}
	return errors.Join(p.CreateVolume(DefaultVolume, size), p.Close())
}

// clearUnfinished removes what an interrupted CreateDefault left.
func (l *Lock) clearUnfinished() error {
	if info, _ := os.Lstat(l.file(pendingName)); info == nil {
		return nil
	}
	for _, path := range append(l.defaultDevices(), l.file(pendingName)) {
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("clearing away an unfinished pool: %w", err)
		}
		if err := l.sync(); err != nil {
			return err
		}
	}
	return nil
}

// AddDevice adds a path to the open pool. Calls must not overlap each other or
// Record.
func (l *Lock) AddDevice(p *pool.Pool, path, name string, a Admission) (pool.DeviceInfo, error) {
	var paths []string
	for _, info := range p.Devices() {
		if SameFile(info.Path, path) {
			return pool.DeviceInfo{}, fmt.Errorf("%s is in the pool already, as %s", path, info.Name)
		}
		if info.State == "missing" {
			return pool.DeviceInfo{}, fmt.Errorf("the pool is read-only, since %s is missing: copy the volumes to a new pool", info.Name)
		}
		paths = append(paths, info.Path)
	}
	c, err := l.admit(path, a)
	if err != nil {
		return pool.DeviceInfo{}, err
	}
	err = checkNoAlias(p, c.Member)
	if err == nil {
		// The path is listed first: a pool opens with a path too many, but not
		// with one too few.
		err = l.writeList(listName, append(paths, path))
	}
	if err != nil {
		c.abandon()
		return pool.DeviceInfo{}, err
	}
	info, err := p.AddDevice(c.Member, name)
	if err == nil {
		return info, nil
	}
	if p.Status().ReadOnly {
		// A commit that failed may still have reached the devices, and then the
		// pool needs this one. The next Open finds out.
		c.Device.Close()
		return info, err
	}
	c.abandon()
	return info, errors.Join(err, l.Record(p))
}

// checkNoAlias refuses, even under --force, what may be one of the pool's own
// devices by another route. Locks tell that for files, but not across NBD.
func checkNoAlias(p *pool.Pool, m pool.Member) error {
	if label, err := pool.ReadLabel(m.Device); err == nil && label.PoolID == p.Status().PoolID {
		for _, info := range p.Devices() {
			if info.Name == label.DeviceName && (device.IsURI(m.Path) || device.IsURI(info.Path)) {
				return fmt.Errorf("%s holds the label of this pool's %s, and may be that very device: if it is a copy, zero it first", m.Path, info.Name)
			}
		}
	}
	return nil
}

// CheckOverwritable refuses a file or block device that belongs to any pool.
func CheckOverwritable(path string) error {
	d, err := device.Open(path)
	if errors.Is(err, device.ErrInUse) {
		return err
	}
	if err == nil { // whoever writes to it meets any other error, and says it better
		defer d.Close()
		if label, err := pool.ReadLabel(d); err == nil {
			return fmt.Errorf("%s is the device %s of dedupvol pool %s: choose another path", path, label.DeviceName, label.PoolID)
		}
	}
	return nil
}
