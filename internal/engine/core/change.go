package core

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/wire"
)

// opWeight is how many changed blocks an Op counts as towards a checkpoint. An Op may
// add an image to the catalog, which takes two copies and as much again of the reserve.
const opWeight = 8

// Change carries out an Op and makes it durable: one journal record and one
// sync, whatever it acts on. If that was seen before, it must be unchanged.
func (c *Core) Change(op catalog.Op, seen ...Seen) error {
	return c.changeWith(func() ([]catalog.Op, error) { return []catalog.Op{op}, c.checkSeen(op, seen) }, nil)
}

// changeWith calls choose for the Ops and then, if set, done, both under writers and names.
func (c *Core) changeWith(choose func() ([]catalog.Op, error), done func()) error {
	if err := c.changeUnsynced(choose, done); err != nil {
		return err
	}
	return c.sync()
}

// changeUnsynced is changeWith, but leaves it to the caller to make the change durable.
func (c *Core) changeUnsynced(choose func() ([]catalog.Op, error), done func()) error {
	for admitted, overdraft := false, false; ; admitted = true {
		// The first round only checks, so that a refusal writes nothing.
		if err := c.stores.Owned(); err != nil {
			return err
		}
		need, err := c.tryChange(choose, done, admitted, overdraft)
		if !errors.Is(err, errAgain) {
			return err
		}
		if err := c.announce(need.feature); err != nil {
			return err
		}
		if need.keepsMore && !admitted {
			if err := c.makeRoomToKeep(); err != nil {
				return err
			}
		}
		if overdraft, err = c.admit(need.why, 1); err != nil {
			return err
		}
	}
}

// need is what a change has to wait for.
type need struct {
	why       space.Purpose
	feature   wire.Feature
	keepsMore bool // a kept volume makes the catalog grow
}

func (c *Core) tryChange(choose func() ([]catalog.Op, error), done func(), admitted, overdraft bool) (n need, err error) {
	c.writers.Lock()
	defer c.writers.Unlock()
	if admitted {
		c.stores.Log.AwaitRoom() // so that listings do not wait behind a slow device
	}
	c.names.Lock()
	defer c.names.Unlock()
	ops, err := choose()
	if err != nil {
		return n, err
	}
	now, random := c.stores.Jobs.Now().UTC(), c.stores.Options.Random
	for i := range ops {
		op := &ops[i] // what replication brings has its own time and identity
		op.Keep = c.stores.Settings().KeepDeleted > 0 && c.catalog.WorthKeeping(*op)
		n.keepsMore = op.Keep && (op.Kind == catalog.Rollback || op.Kind == catalog.Resize)
		if op.Time = cmp.Or(op.Time, now); op.Identity == "" && (op.Kind.Makes() || op.Keep) {
			op.Identity = catalog.NewIdentity(random(), random())
		}
		n.feature = cmp.Or(n.feature, op.Needs())
	}
	record := catalogRecord(ops...)
	if len(record) > c.stores.Log.MaxRecordBytes() {
		return n, fault.Newf(fault.ErrInvalid, "the names of %d snapshots are too long to be made at one instant; name fewer", len(ops))
	}
	apply, err := c.catalog.PrepareAll(ops)
	if err != nil {
		return n, err
	}
	makesRoom := ops[0].Frees() && ops[0].Kind != catalog.CloneVolume           // that deletes only the snapshot that it takes
	if n.why = space.Trimming; makesRoom || ops[0].Kind == catalog.SetServing { // a read-only volume must not keep a full pool from being trimmed
		n.why = space.Deleting
	}
	if !admitted || !c.hasRoom(n.why, overdraft) || !c.features.allow(n.feature) {
		return n, errAgain
	}
	if err := c.stores.Log.AppendRecord(record, func() error { return c.applied(ops, apply) }); err != nil {
		return n, c.appendFailed(err)
	}
	if done != nil {
		done()
	}
	return n, nil
}

func (c *Core) applied(ops []catalog.Op, apply func() error) error {
	if ops[0].Frees() {
		c.stores.Accounts.Deleted()
	}
	c.changed(opWeight * int64(len(ops)))
	return apply()
}

// SnapshotName names a snapshot that is to be made. An empty Volume is taken as
// OpenDisk takes it, and an empty Name becomes the time in UTC.
type SnapshotName struct{ Volume, Name string }

// CreateSnapshots makes several snapshots at one instant, or none.
func (c *Core) CreateSnapshots(names []SnapshotName) (infos []SnapshotInfo, err error) {
	if len(names) == 0 {
		return nil, fault.Newf(fault.ErrInvalid, "name a volume to take a snapshot of")
	}
	ops, volumes := make([]catalog.Op, len(names)), make([]*catalog.Volume, len(names))
	resume := c.settleShrinks(names)
	defer resume()
	err = c.changeWith(func() (_ []catalog.Op, err error) {
		for i, name := range names {
			if volumes[i], err = c.catalog.Volume(name.Volume); err != nil {
				return nil, err
			}
		}
		stamp := unusedStamp(c.stores.Jobs.Now(), volumes)
		for i, name := range names {
			ops[i] = catalog.Op{Kind: catalog.TakeSnapshot, Volume: volumes[i].Name, Snapshot: cmp.Or(name.Name, stamp)}
		}
		return ops, nil
	}, func() {
		for i, op := range ops {
			s, _ := volumes[i].Snapshot(op.Snapshot) // it has just been made
			infos = append(infos, c.snapshotInfo(s))
		}
	})
	return infos, err
}

// unusedStamp returns the time in UTC as a name that none of the volumes has.
func unusedStamp(now time.Time, volumes []*catalog.Volume) string {
	stamp := now.UTC().Format("20060102-150405")
	name := stamp
	taken := func(v *catalog.Volume) bool {
		_, err := v.Snapshot(name)
		return err == nil
	}
	for n := 2; slices.ContainsFunc(volumes, taken); n++ {
		name = fmt.Sprintf("%s-%d", stamp, n)
	}
	return name
}
