package pooldir

import (
	"errors"
	"fmt"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/owner"
)

// AddDevice adds a path to the open pool. Calls must not overlap each other,
// record or Unlist.
func (l *Lock) AddDevice(p *pool.Pool, path, name string, a Admission) (pool.DeviceInfo, error) {
	p.LookForChanges()
	for _, info := range p.Devices() {
		if hostpath.SameFile(info.Path, path) && info.IsAtPath() {
			return pool.DeviceInfo{}, fmt.Errorf("%s is in the pool already, as %s", path, info.Name)
		}
		if info.State == "missing" && p.Status().ReadOnly {
			return pool.DeviceInfo{}, fmt.Errorf("the pool is read-only, since %s is missing: copy the volumes to a new pool", info.Name)
		}
	}
	path = device.HostNodes().StableName(path)
	c, err := l.admit(path, a)
	if err != nil {
		return pool.DeviceInfo{}, l.adviseOnline(p, path, err)
	}
	listed, _ := l.readList()
	listedByHand := containsFile(listed, path)
	err = checkNoAlias(p, c.Member)
	if err == nil {
		err = l.claimCandidates(l.owner(), &c)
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
		_ = l.relist(p, nil) // the path is listed, and the next opening records the label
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

// checkNoAlias refuses, even under --force, one of the pool's own devices by
// another route. Locks tell that for files, and across NBD the owner's mark does.
func checkNoAlias(p *pool.Pool, m pool.Member) error {
	label, _ := pool.ReadLabel(m.Device) // without one, it is of no pool
	if label.PoolID != p.Status().PoolID || owner.Name(m.Device) == "" {
		return nil
	}
	for _, info := range p.Devices() {
		if info.Name == label.DeviceName && info.State != "missing" && (device.IsURI(m.Path) || device.IsURI(info.Path)) {
			return fmt.Errorf("%s is this pool's %s by another route, or a copy of it that was made while the pool was open: "+
				"stop any server and repeat the command, which then takes a copy and still refuses the device itself", m.Path, info.Name)
		}
	}
	return nil
}
