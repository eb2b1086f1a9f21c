package pooldir

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"sync"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/owner"
	"dedupvol/internal/store/probe"
)

// Admission says how paths become devices.
type Admission struct {
	SizeBytes int64 `json:"size_bytes"` // of the sparse file made for a path that does not exist
	Force     bool  `json:"force"`      // take a device whatever it holds
	// Class, if set, replaces the class that the device seems to have.
	Class *pool.Class `json:"class"`
	// NotBlank, if set, is told of a device whose content is of no known kind,
	// and refuses it by returning an error. Force skips it.
	NotBlank func(path string) error `json:"-"`
}

// member offers a device in its class.
func (a Admission) member(path string, d device.Device) pool.Member {
	m := pool.Member{Path: path, Device: d}
	if a.Class != nil {
		m.Class = *a.Class
	} else if device.Rotates(d) {
		m.Class = pool.SlowClass
	}
	return m
}

// candidate is a device on its way into a pool.
type candidate struct {
	pool.Member
	made bool
	used bool // it holds something that must be wiped
}

// abandon undoes admit.
func (c candidate) abandon() {
	if c.Device != nil {
		c.Device.Close()
	}
	if c.made {
		os.Remove(c.Path)
	}
}

// admit opens or makes a device, and changes nothing on one that exists.
func (l *Lock) admit(path string, a Admission) (candidate, error) {
	if containsFile(append(l.OwnFiles(), l.NBDSocket()), path) {
		return candidate{}, fmt.Errorf("%s is kept for the pool directory's own use: choose another path", path)
	}
	d, err := l.openDevice(path)
	if errors.Is(err, fs.ErrNotExist) && !device.IsURI(path) {
		if d, err = createFile(path, a.SizeBytes); err == nil {
			l.handOverDevice(path)
		}
		return candidate{Member: a.member(path, d), made: true}, err
	}
	if err != nil {
		return candidate{}, err
	}
	blank := false
	if !a.Force {
		if blank, err = a.checkUnused(path, d); err != nil {
			d.Close()
			return candidate{}, err
		}
	}
	return candidate{Member: a.member(path, d), used: !blank}, nil
}

// claimCandidates makes admitted devices ready to be formatted. It refuses one
// that has a live owner, with or without Force.
func (l *Lock) claimCandidates(o *owner.Owner, candidates ...*candidate) error {
	members := make([]pool.Member, len(candidates))
	for i, c := range candidates {
		members[i] = c.Member
	}
	err := l.claimMembers(members, o.ClaimNew)
	for i, c := range candidates {
		c.Member, err = members[i], cmp.Or(err, members[i].Err)
		if err == nil && c.used {
			c.Device = wipeBeforeWriting(c.Path, c.Device.(owner.Device))
		}
	}
	return err
}

func createFile(path string, size int64) (device.Device, error) {
	switch {
	case strings.HasPrefix(path, "/dev/") && !strings.HasPrefix(path, "/dev/shm/"):
		return nil, fmt.Errorf("there is no device %s: `lsblk` lists the block devices", path)
	case size == 0:
		return nil, fmt.Errorf("%s does not exist: give --size to make it a sparse file", path)
	case size < pool.MinDeviceBytes:
		return nil, fmt.Errorf("%s is too small for the device %s: give a --size of at least %s",
			fault.Size(size), path, fault.Size(pool.MinDeviceBytes))
	}
	return device.CreateFile(path, size)
}

// checkUnused refuses a device that holds somebody's data, and reports whether it is blank.
func (a Admission) checkUnused(path string, d device.Device) (blank bool, err error) {
	label, err := pool.ReadLabel(d)
	if err == nil {
		return false, fmt.Errorf("%s holds the label of %s in dedupvol pool %s: bring that pool back with `dedupvol pool import`, "+
			"or overwrite it with --force", path, label.DeviceName, label.PoolID)
	}
	if !errors.Is(err, pool.ErrNoLabel) {
		return false, fmt.Errorf("%s may belong to a pool (%w): overwrite it with --force if you are sure", path, err)
	}
	switch content, err := probe.Look(path, d); {
	case err != nil:
		return false, fmt.Errorf("looking at what %s holds: %w; overwrite it with --force if you are sure", path, err)
	case content.Name != "":
		return false, fmt.Errorf("%s holds %s: choose another device, or overwrite it with --force", path, content.Name)
	case !content.Blank && a.NotBlank != nil:
		return false, a.NotBlank(path)
	default:
		return content.Blank, nil
	}
}

// usedDevice is a device that held something else. Its old signatures are wiped
// just before the first write, so a pool that refuses it leaves it as it was.
type usedDevice struct {
	owner.Device
	wipeOnce func() error
}

func wipeBeforeWriting(path string, d owner.Device) usedDevice {
	return usedDevice{d, sync.OnceValue(func() error {
		if err := probe.Wipe(path, d); err != nil {
			return fmt.Errorf("wiping %s: %w", path, err)
		}
		return nil
	})}
}

func (d usedDevice) WriteAt(p []byte, off int64) error {
	if err := d.wipeOnce(); err != nil {
		return err
	}
	return d.Device.WriteAt(p, off)
}
