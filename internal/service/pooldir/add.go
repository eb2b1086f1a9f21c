package pooldir

import (
	"errors"
	"fmt"

	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
)

// AddDevice adds a path to the open pool. Calls must not overlap each other,
// Record or Unlist.
func (l *Lock) AddDevice(p *pool.Pool, path, name string, a Admission) (pool.DeviceInfo, error) {
	for _, info := range p.Devices() {
		if SameFile(info.Path, path) && info.State != "missing" {
			return pool.DeviceInfo{}, fmt.Errorf("%s is in the pool already, as %s", path, info.Name)
		}
		if info.State == "missing" && p.Status().ReadOnly {
			return pool.DeviceInfo{}, fmt.Errorf("the pool is read-only, since %s is missing: copy the volumes to a new pool", info.Name)
		}
	}
	c, err := l.admit(path, a)
	if err != nil {
		return pool.DeviceInfo{}, err
	}
	listed, _ := l.readList()
	listedByHand := containsFile(listed, path)
	err = checkNoAlias(p, c.Member)
	if err == nil {
		err = claimCandidates(l.owner(), &c)
	}
	if err == nil {
		// The path is listed first: a pool opens with a path too many, but not
		// with one too few.
		err = l.editList(append(devicePaths(p), path), "")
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
	if listedByHand {
		return info, err
	}
	return info, errors.Join(err, l.Unlist(p, path))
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
