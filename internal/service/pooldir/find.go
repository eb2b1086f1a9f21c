package pooldir

// This file finds the block devices that have other names than when the pool was last open.

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
)

// peekTimeout bounds the wait for a disk that hangs. It allows for one that has to spin up.
const peekTimeout = 30 * time.Second

// peekLabels reads the labels of some block devices side by side, and writes to none. The
// result has only the paths that gave one.
func (l *Lock) peekLabels(paths []string) map[string]label.Label {
	type answer struct {
		path  string
		label label.Label
		err   error
	}
	answers := make(chan answer, len(paths))
	for _, path := range paths {
		go func() {
			a := answer{path: path}
			var d device.Device
			if d, a.err = device.Peek(path); a.err == nil {
				a.label, a.err = label.Read(d)
				d.Close()
			}
			answers <- a
		}()
	}
	labels, timeout := map[string]label.Label{}, time.After(peekTimeout)
	for range paths {
		select {
		case a := <-answers:
			if a.err == nil {
				labels[a.path] = a.label
			}
		case <-timeout:
			return labels
		case <-l.running.Done():
			return labels
		}
	}
	return labels
}

// scan returns the paths of the host's block devices that carry a label of a pool, by serial.
func (l *Lock) scan(poolID string) map[uint64][]string {
	nodes, found := device.HostNodes(), map[uint64][]string{}
	for path, seen := range l.peekLabels(nodes.Candidates(pool.MinDeviceBytes)) {
		if seen.Pool.String() == poolID {
			found[seen.Serial] = append(found[seen.Serial], nodes.StableName(path))
			slices.Sort(found[seen.Serial])
		}
	}
	return found
}

// checkNotForeign refuses a listed block device whose name has gone to a disk of another pool.
func (k knownDevices) checkNotForeign(path string, seen label.Label) error {
	wasOurs := slices.ContainsFunc(k.Devices, func(d knownDevice) bool { return d.Block && d.Path == path })
	if wasOurs && seen.Pool.String() != k.PoolID {
		return fmt.Errorf("it is now %s of another pool, %v; to use that pool instead, run `dedupvol pool import --force`", seen.Name, seen.Pool)
	}
	return nil
}

// openListed opens the listed paths, and then the block devices that none of them leads to any
// more, if those can be found by their labels. doubts names what was found and left alone.
func (l *Lock) openListed(paths []string, known knownDevices) (members []pool.Member, doubts []error) {
	lost := slices.DeleteFunc(slices.Clone(known.Devices), func(d knownDevice) bool { return !d.Block || !slices.Contains(paths, d.Path) })
	var labels map[string]label.Label
	if len(lost) > 0 {
		labels = l.peekLabels(paths)
	}
	var ours []string
	for _, path := range paths {
		if seen, labelled := labels[path]; labelled {
			if err := known.checkNotForeign(path, seen); err != nil {
				members = append(members, pool.Member{Path: path, Err: err})
				continue
			}
			lost = slices.DeleteFunc(lost, func(d knownDevice) bool { return d.Serial == seen.Serial })
		}
		ours = append(ours, device.HostNodes().StableName(path))
	}
	members = append(l.openMembers(ours), members...)
	for _, m := range members { // a disk may have been copied to a file, or be exported now
		if m.Device != nil && len(lost) > 0 {
			if seen, err := label.Read(m.Device); err == nil {
				lost = slices.DeleteFunc(lost, func(d knownDevice) bool { return d.Serial == seen.Serial })
			}
		}
	}
	if len(lost) == 0 {
		return members, nil
	}
	renamed, doubts := l.openRenamed(members, lost, known.PoolID)
	return append(members, renamed...), doubts
}

// openRenamed opens each lost device whose label is on exactly one block device, unless that
// one is an old copy.
func (l *Lock) openRenamed(listed []pool.Member, lost []knownDevice, poolID string) (renamed []pool.Member, doubts []error) {
	doubt := func(d knownDevice, where, why string) {
		doubts = append(doubts, fmt.Errorf("the label of %s is on %s, %s; to take the right disk, run `dedupvol device online %[1]s PATH`", d.Name, where, why))
	}
	found := l.scan(poolID)
	var sought []knownDevice
	var paths []string
	for _, d := range lost {
		if at := found[d.Serial]; len(at) == 1 {
			sought, paths = append(sought, d), append(paths, at[0])
		} else if len(at) > 1 {
			doubt(d, strings.Join(at, " and "), "which cannot all be that device")
		}
	}
	opened := l.openMembers(paths)
	roster, err := pool.ReadRoster(slices.Concat(listed, opened))
	for i, m := range opened {
		switch d := sought[i]; {
		case errors.Is(m.Err, device.ErrInUse) && holderOf(m.Path) != "":
			renamed = append(renamed, m) // the pool is open elsewhere, and must not start without it
			continue
		case m.Err != nil:
			doubt(d, m.Path, fmt.Sprintf("which cannot be opened (%v)", m.Err))
		case err != nil:
			doubt(d, m.Path, fmt.Sprintf("which does not go with the other devices (%v)", err))
		case roster.IsOldCopy(d.Serial, d.Checkpoint, witness{l}):
			doubt(d, m.Path, "which is an old copy of that device")
		default:
			renamed = append(renamed, m)
			continue
		}
		closeMembers(opened[i : i+1])
	}
	return renamed, doubts
}
