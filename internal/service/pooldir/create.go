package pooldir

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/device"
)

// DefaultVolume is the volume that the default pool starts with.
const DefaultVolume = "default"

// Create makes a pool with no volume. A refusal leaves every path as it was.
func (l *Lock) Create(paths []string, a Admission, config pool.Config) error {
	if l.HasPool() {
		return fault.Newf(fault.ErrExists, "there is a pool in %s already: grow it with `dedupvol device add`, "+
			"erase it with `dedupvol pool destroy`, or name another directory with --pool", l.Dir)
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
	if err := cmp.Or(checkDistinct(paths), l.forgetEncryption()); err != nil {
		return err
	}
	var candidates []*candidate
	for _, path := range paths {
		c, admitErr := l.admit(path, a)
		if admitErr != nil {
			return admitErr
		}
		candidates = append(candidates, &c)
		defer func() {
			if err != nil {
				c.abandon()
			} else {
				c.Device.Close()
			}
		}()
	}
	if err := l.claimCandidates(l.newOwner(nil), candidates...); err != nil {
		return err
	}
	members := make([]pool.Member, len(candidates))
	for i, c := range candidates {
		members[i] = c.Member
	}
	return pool.Create(members, config)
}

func (d Dir) defaultDevices() []string { return []string{d.file("dev1"), d.file("dev2")} }

// CreateDefault makes a pool of two sparse files in the directory, with one
// thin volume. The device list is called pendingName until all is done. After a
// crash, that name proves that the files are leftovers which may be deleted.
// A key that is not zero makes the pool encrypted.
func (l *Lock) CreateDefault(key crypt.Secret) error {
	if err := l.clearUnfinished(); err != nil {
		return err
	}
	paths := l.defaultDevices()
	for _, path := range paths {
		if _, err := os.Lstat(path); err == nil {
			return fault.Newf(fault.ErrExists, "%s exists, but %s has no device list: bring the pool back with `dedupvol pool import PATH...`, "+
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
		err = l.format(paths, Admission{SizeBytes: deviceBytes}, pool.Config{Key: key})
	}
	if err == nil {
		err = l.createVolume(paths, volumeBytes, key)
	}
	if err == nil {
		err = l.files.Rename(pendingName, listName)
	}
	if err != nil {
		return errors.Join(fmt.Errorf("making the default pool: %w", err), l.clearUnfinished())
	}
	return l.files.Sync()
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

func (l *Lock) createVolume(paths []string, size int64, key crypt.Secret) error {
	p, err := l.openPool(l.openMembers(paths), pool.Options{Key: pool.KeyOf(key)})
	if err != nil {
		return err
	}
	return errors.Join(p.CreateVolume(DefaultVolume, size), p.Close())
}

// clearUnfinished removes what an interrupted CreateDefault left.
func (l *Lock) clearUnfinished() error {
	if info, _ := l.files.Lstat(pendingName); info == nil {
		return nil
	}
	for _, path := range append(l.defaultDevices(), l.file(pendingName)) {
		if err := l.files.Remove(filepath.Base(path)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("clearing away an unfinished pool: %w", err)
		}
		if err := l.files.Sync(); err != nil {
			return err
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
			return fault.Newf(fault.ErrBusy, "%s is the device %s of dedupvol pool %s: choose another path", path, label.DeviceName, label.PoolID)
		}
	}
	return nil
}
