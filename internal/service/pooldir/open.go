package pooldir

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
)

// Open opens the pool on the listed devices.
func (l *Lock) Open(options pool.Options) (*pool.Pool, error) { return l.OpenWith(Return{}, options) }

// OpenWith is Open with a device at a path that the list may lack.
func (l *Lock) OpenWith(back Return, options pool.Options) (*pool.Pool, error) {
	paths, err := l.readList()
	if err != nil {
		return nil, err
	}
	known, logger := l.recallDevices(), cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	if back.Path != "" {
		if err := l.checkLabel(back, known.PoolID, 0); err != nil {
			return nil, err
		}
		if !containsFile(paths, back.Path) {
			paths = append(paths, back.Path)
		}
	}
	members, doubts := l.openListed(paths, known)
	var roster *pool.Roster
	if slices.ContainsFunc(members, func(m pool.Member) bool { return device.IsBlock(m.Path) }) {
		roster, _ = pool.ReadRoster(members) // opening gives the error
	}
	options.Key.Required = options.Key.Required || l.Encrypted()
	p, err := l.openPool(members, options)
	for _, doubt := range doubts {
		if err != nil {
			err = fmt.Errorf("%w; %w", err, doubt)
		} else {
			logger.Warn("a disk with the label of a missing device was not taken", "cause", doubt)
		}
	}
	if errors.Is(err, pool.ErrIncomplete) {
		err = fmt.Errorf("%w; put the device back, or give its new path with `dedupvol device online DEVICE PATH`; if it is lost for good, "+
			"`dedupvol serve --degraded` offers what is left, read-only, and `dedupvol volume export --salvage` copies it out", err)
	}
	if err != nil {
		return nil, fmt.Errorf("opening the pool listed in %s: %w", l.file(listName), err)
	}
	_ = l.files.Remove(pendingName) // the devices are in use now, so clearUnfinished must never delete them
	l.keepSpare()
	if err := l.noteEncryption(p); err != nil {
		logger.Warn("the pool directory cannot note that the pool is encrypted", "error", err)
	}
	if err := l.relist(p, roster); err != nil {
		logger.Warn("the pool directory cannot note where the devices are", "error", err)
	}
	// An interrupted `device add` or `device remove` leaves a path too many. That
	// does no harm, so a full host file system does not keep the pool shut.
	if err := l.record(p); err != nil {
		logger.Warn("the device list names a path that is not in the pool", "error", err)
	}
	return p, nil
}

// reopen opens and claims a path again for the pool that l has open, which must
// not be degraded and must have closed the path's earlier device. It fails for a
// device without a label, or with a live owner. Whether it is the right device,
// and up to date, is for the pool to find out.
func (l *Lock) reopen(path string) (device.Device, error) {
	if seen, labelled := l.peekLabels([]string{path})[path]; labelled {
		if err := l.recallDevices().checkNotForeign(path, seen); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
	}
	members := l.openMembers([]string{path})
	if err := l.claimMembers(members, l.owner().Claim); err != nil {
		return nil, err
	}
	return members[0].Device, members[0].Err
}

// Import opens the pool on the given devices and, if that works, lists them.
// Only with replace does it drop a list that leads to another pool.
func (l *Lock) Import(paths []string, options pool.Options, replace bool) (*pool.Pool, error) {
	if err := checkDistinct(paths); err != nil {
		return nil, err
	}
	listedID := l.listedPoolID()
	members := l.openMembers(paths)
	for _, member := range members {
		err := member.Err
		if errors.Is(err, device.ErrInUse) {
			err = cmp.Or(checkNotHeld(members), err)
		}
		if err == nil && listedID != "" && !replace {
			if label, labelErr := pool.ReadLabel(member.Device); labelErr == nil && label.PoolID != listedID {
				err = fmt.Errorf("%s is not of the pool that %s lists: name another directory with --pool, "+
					"or forget that pool with --force", member.Path, l.Dir)
			}
		}
		if err != nil {
			closeMembers(members)
			return nil, err
		}
	}
	overruled := &forgetful{witness: witness{l}}
	if replace {
		options.Witness = overruled
	} else if l.Encrypted() {
		options.Key.Required = true
	}
	p, err := l.openPool(members, options)
	if err != nil {
		return nil, err
	}
	if replace {
		if err := overruled.forget(); err != nil {
			return nil, errors.Join(err, p.Close())
		}
	}
	// The files of an unfinished default pool may be these very devices now.
	_ = l.files.Remove(pendingName)
	if err = l.writeList(listName, devicePaths(p)); err == nil {
		_ = l.files.Remove(knownName) // it may be of another state of the pool
		err = cmp.Or(l.noteEncryption(p), l.relist(p, nil))
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	l.keepSpare()
	return p, nil
}

// listedPoolID returns the pool that the present list leads to, or "".
func (l *Lock) listedPoolID() string {
	paths, _ := l.readList()
	members := l.openMembers(paths)
	defer closeMembers(members)
	for _, member := range members {
		if member.Device != nil {
			if label, err := pool.ReadLabel(member.Device); err == nil {
				return label.PoolID
			}
		}
	}
	return ""
}

func checkDistinct(paths []string) error {
	for i, path := range paths {
		for _, earlier := range paths[:i] {
			if hostpath.SameFile(earlier, path) {
				return fmt.Errorf("%s and %s are the same device, given twice: name each device once", earlier, path)
			}
		}
	}
	return nil
}
