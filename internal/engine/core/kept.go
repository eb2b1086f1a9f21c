package core

import (
	"cmp"
	"context"
	"errors"
	"time"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/engine/stores"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/block"
)

// DeletedInfo describes what is kept of one deletion, rollback or shrink.
type DeletedInfo struct {
	ID   string `json:"id"`   // NAME~NUMBER, which tells it from others of that name
	Name string `json:"name"` // that the volume or snapshot had
	// Cause is the command that took it.
	Cause           catalog.Cause `json:"cause"`
	SizeBytes       int64         `json:"size_bytes"`
	ReferencedBytes int64         `json:"referenced_bytes"`
	// UsedBytes is what giving up it alone would free. It may lag.
	UsedBytes int64 `json:"used_bytes"`
	Snapshots int   `json:"snapshots"`
	// InPlace says that undeleting it without a new name replaces a volume's present content.
	InPlace bool      `json:"in_place"`
	Deleted time.Time `json:"deleted"`
	Expires time.Time `json:"expires"`
}

func (c *Core) expiry(v *catalog.Volume) time.Time {
	return v.Loss.Time.Add(c.stores.Settings().KeepDeleted)
}

// expired reports whether a kept volume's time is up. It then counts as gone, even in a pool
// that is only being read and so cannot give it up.
func (c *Core) expired(v *catalog.Volume) bool {
	return c.stores.Settings().KeepDeleted == 0 || !c.stores.Jobs.Now().Before(c.expiry(v))
}

// Deleted lists what can be undeleted, oldest first.
func (c *Core) Deleted() []DeletedInfo {
	c.names.Lock()
	defer c.names.Unlock()
	infos := []DeletedInfo{}
	for _, v := range c.catalog.Kept() {
		if c.expired(v) {
			continue
		}
		shown, _ := v.Shown()
		shown = cmp.Or(shown, &v.Image)
		infos = append(infos, DeletedInfo{
			ID: v.Name, Name: v.Loss.Export, Cause: v.Loss.Cause, SizeBytes: shown.SizeBytes, ReferencedBytes: shown.MappedBlocks() * block.Size,
			UsedBytes: v.UsedBytes, Snapshots: len(v.Snapshots), InPlace: c.catalog.OwnerOf(v) != nil, Deleted: v.Loss.Time, Expires: c.expiry(v),
		})
	}
	return infos
}

// Undelete brings back what is kept under an ID, or else the latest loss of a volume or
// snapshot, and returns the name of the volume that has it now. Without a new name, an earlier
// content of a volume replaces the present one, which is kept in its turn.
func (c *Core) Undelete(name, newName string) (volume string, err error) {
	err = c.ChangeWith(func(k *catalog.Catalog) (op catalog.Op, err error) {
		v, err := k.FindKept(name)
		switch {
		case c.stores.Settings().KeepDeleted == 0:
			return op, fault.Newf(fault.ErrNotFound, "nothing is kept of %q, since the pool keeps no deletions; `dedupvol pool set --keep-deleted 24h` keeps those to come", name)
		case err != nil:
			return op, err
		case c.expired(v):
			return op, fault.Newf(fault.ErrNotFound, "nothing is kept of %q any more: its time is up", name)
		}
		volume = cmp.Or(newName, v.Loss.Export)
		op = catalog.Op{Kind: catalog.Undelete, Volume: v.Name, NewVolume: volume}
		holder, _ := k.Volume(volume)
		switch {
		case newName != "":
		case v.Loss.Cause == catalog.SnapshotDeleted:
			err = fault.Newf(fault.ErrInvalid, "the snapshot %s can come back only as a new volume; add a name for that", volume)
		case k.OwnerOf(v) != nil:
			op.NewVolume = ""
		case holder != nil:
			err = fault.Newf(fault.ErrExists, "another volume is called %q now; add a new name for the undeleted one", volume)
		}
		return op, err
	})
	return volume, err
}

// GiveUp deletes for good what is kept under an ID, or else the latest loss of a volume or snapshot.
func (c *Core) GiveUp(name string) error {
	return c.ChangeWith(func(k *catalog.Catalog) (catalog.Op, error) {
		v, err := k.FindKept(name)
		if err != nil {
			return catalog.Op{}, err
		}
		return catalog.Op{Kind: catalog.GiveUp, Volume: v.Name}, nil
	})
}

// SetKeepDeleted says for how long deletions are kept, the present ones too. 0 keeps none.
func (c *Core) SetKeepDeleted(d time.Duration) error {
	if d < 0 {
		return fault.Newf(fault.ErrInvalid, "deletions cannot be kept for a negative time")
	}
	if err := c.ChangeSettings(func(s *stores.Settings) { s.KeepDeleted = d }); err != nil {
		return err
	}
	return c.expire(c.stores.Jobs.Context(), false)
}

// expire gives up the kept volumes whose time is up.
func (c *Core) expire(ctx context.Context, _ bool) error {
	for ctx.Err() == nil {
		if name, err := c.giveUpOldest(c.expired); name == "" || err != nil {
			return err
		}
	}
	return ctx.Err()
}

// oldestKept returns the kept volume that is the first to go, or nil.
func (c *Core) oldestKept() *catalog.Volume {
	c.names.Lock()
	defer c.names.Unlock()
	if kept := c.catalog.Kept(); len(kept) > 0 {
		return kept[0]
	}
	return nil
}

// giveUpForSpace gives up v before its time, if it is still the oldest. Writers who wait
// together all name the same one, so no more is given up than they need.
func (c *Core) giveUpForSpace(v *catalog.Volume) error {
	name, err := c.giveUpOldest(func(oldest *catalog.Volume) bool { return oldest == v })
	if name != "" && err == nil {
		c.counters.givenUp.Add(1)
		c.stores.Logger.Warn("the pool is full, so a deletion can no longer be undone", "id", name)
	}
	return err
}

var errStillKept = errors.New("no kept volume is to be given up")

// giveUpOldest gives up the oldest kept volume if due says so, and returns its name, or else "".
func (c *Core) giveUpOldest(due func(*catalog.Volume) bool) (name string, err error) {
	choose := func(k *catalog.Catalog) (catalog.Op, error) {
		if len(k.Kept()) == 0 || !due(k.Kept()[0]) {
			return catalog.Op{}, errStillKept
		}
		name = k.Kept()[0].Name
		return catalog.Op{Kind: catalog.GiveUp, Volume: name}, nil
	}
	// Look first without the writers' lock, since a server asks on every tick.
	if c.WithCatalog(func(k *catalog.Catalog) { _, err = choose(k) }); err == nil {
		err = c.ChangeWith(choose)
	}
	if errors.Is(err, errStillKept) {
		return "", nil
	}
	return name, err
}

// makeRoomToKeep gives up the oldest kept volume once even trims find no room. A rollback
// is never refused, so keeping them all would let the catalog use up the reserves.
func (c *Core) makeRoomToKeep() error {
	if a := c.stores.Accounts; a.StoreFull(space.Trimming) || a.HasRoom(space.Trimming, true) {
		return nil
	}
	return c.giveUpForSpace(c.oldestKept())
}
