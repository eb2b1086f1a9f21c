package pooldir

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
)

// Destroyed says what became of a destroyed pool's devices.
type Destroyed struct {
	Erased  []string `json:"erased"`  // devices that have lost their labels
	Deleted []string `json:"deleted"` // device files that were inside the pool directory
	// Warnings name the listed paths that were left as they were.
	Warnings []string `json:"warnings"`
}

// CheckHasPool returns an error of the kind fault.ErrNoPool unless HasPool.
func (d Dir) CheckHasPool() error {
	if !d.HasPool() {
		return d.errNoPool()
	}
	return nil
}

// Destroy erases the pool's devices, and then its records in the directory. It does not
// open the pool, so a damaged one can be destroyed too. It writes to no device before
// confirm has agreed to the paths and all of them are claimed. With force it goes on
// without the listed devices that cannot be read or are of another pool.
func (l *Lock) Destroy(force bool, confirm func(paths []string) error) (Destroyed, error) {
	result := Destroyed{Erased: []string{}, Deleted: []string{}, Warnings: []string{}}
	paths, err := l.readList()
	if err != nil {
		return result, err
	}
	known := l.recallDevices()
	listed, _ := l.openListed(paths, known) // a disk that is in doubt counts as missing
	members, err := l.chooseOwn(listed, known.PoolID, force, &result)
	if err == nil {
		paths = paths[:0]
		for _, m := range members {
			paths = append(paths, m.Path)
		}
		err = confirm(paths)
	}
	if err != nil {
		closeMembers(members)
		return result, err
	}
	if err := l.claimAndErase(members, &result); err != nil {
		return result, err
	}
	return result, l.removeRecords()
}

// chooseOwn returns those of the opened devices that carry the pool's label, also with an
// error, and closes the others. poolID is "" if the directory has no record of it.
func (l *Lock) chooseOwn(listed []pool.Member, poolID string, force bool, result *Destroyed) (own []pool.Member, err error) {
	recorded := poolID != ""
	for _, m := range listed {
		why := m.Err
		if why == nil {
			var found label.Label
			if found, why = label.Read(m.Device); why == nil {
				if poolID = cmp.Or(poolID, found.Pool.String()); poolID == found.Pool.String() {
					own = append(own, m)
					continue
				}
				why = fmt.Errorf("it is %s of another pool, %v", found.Name, found.Pool)
				if !recorded {
					err = fmt.Errorf("%s lists devices of several pools, so nothing was destroyed: delete the lines of those that must stay", l.file(listName))
				}
			}
			m.Device.Close()
		}
		switch {
		case errors.Is(why, device.ErrInUse):
			err = cmp.Or(checkNotHeld(listed), why)
		case force, errors.Is(why, label.ErrNone), errors.Is(why, fs.ErrNotExist) && l.portable(m.Path) != m.Path:
			// The last two are what an interrupted Destroy leaves.
			result.Warnings = append(result.Warnings, fmt.Sprintf("%s was left as it is: %v", m.Path, why))
		case err == nil:
			err = fault.Newf(fault.ErrIncomplete, "%s cannot be erased (%v), so nothing was destroyed: "+
				"add --force to destroy the pool and leave that device as it is", m.Path, why)
		}
	}
	return own, err
}

// claimAndErase closes the members.
func (l *Lock) claimAndErase(members []pool.Member, result *Destroyed) error {
	if err := l.claimMembers(members, l.newOwner(nil).Claim); err != nil {
		return err
	}
	defer closeMembers(members)
	for _, m := range members {
		if m.Err != nil {
			return fmt.Errorf("claiming %s, so nothing was destroyed: %w", m.Path, m.Err)
		}
	}
	for _, m := range members {
		found, err := label.Read(m.Device)
		if err == nil {
			err = found.Wipe(m.Device)
		}
		if err != nil {
			return fmt.Errorf("erasing %s: %w; run the command again to finish", m.Path, err)
		}
		// The directory's Lstat finds only what lies inside it.
		name := l.portable(m.Path)
		if info, err := l.files.Lstat(name); err == nil && info.Mode().IsRegular() && l.files.Remove(name) == nil {
			result.Deleted = append(result.Deleted, m.Path)
		} else {
			result.Erased = append(result.Erased, m.Path)
		}
	}
	return nil
}

// removeRecords deletes the tail and the directory's own files. The device list goes last,
// since a directory that has it can be destroyed again. Release removes the lock.
func (l *Lock) removeRecords() error {
	if tail, _, err := l.findOrMakeTail(); err == nil {
		os.Remove(tail.Name())
		tail.Close()
	}
	for _, path := range slices.Backward(l.OwnFiles()) { // a directory comes before its files
		if name := l.portable(path); name != listName && name != lockName {
			if err := l.files.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return fmt.Errorf("the devices are erased, but the pool directory is not cleared: %w", err)
			}
		}
	}
	return errors.Join(l.files.Remove(listName), l.files.Sync())
}
