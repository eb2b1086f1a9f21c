package catalog

import (
	"cmp"
	"slices"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/wire"
)

// PrepareAll is Prepare for Ops that take effect together. If there are
// several, each must take a different snapshot.
func (c *Catalog) PrepareAll(ops []Op) (apply func() error, err error) {
	steps, seen := make([]func() error, len(ops)), map[[2]string]bool{}
	for i, op := range ops {
		name := [2]string{op.Volume, op.Snapshot}
		switch {
		case len(ops) > 1 && op.Kind != TakeSnapshot:
			return nil, fault.Newf(fault.ErrInvalid, "only snapshots can be made together")
		case seen[name]:
			return nil, fault.Newf(fault.ErrInvalid, "%s@%s is named twice", op.Volume, op.Snapshot)
		}
		seen[name] = true
		if steps[i], err = c.Prepare(op); err != nil {
			return nil, err
		}
	}
	return func() error {
		for _, step := range steps {
			if err := step(); err != nil {
				return err
			}
		}
		return nil
	}, nil
}

// Prepare checks op and returns a function that carries it out. The catalog
// must not change in between.
func (c *Catalog) Prepare(op Op) (apply func() error, err error) {
	switch op.Kind {
	case Create, Stage:
		if err := cmp.Or(CheckSize(op.SizeBytes), op.Note.check()); err != nil {
			return nil, err
		}
		return func() error {
			v := c.addVolume(Image{Name: op.Volume, Version: c.Tree.NewLine(), SizeBytes: op.SizeBytes, Created: op.Time, Identity: op.Identity}, op.Kind == Stage)
			v.Following, v.Terms, v.Charge.since = op.Following, op.Terms, 1
			v.equip(op)
			return nil
		}, c.checkUnused(op.Volume)
	case Undelete, GiveUp:
		return c.prepareOnKept(op)
	case Publish, Discard:
		v := c.volumes[op.Volume]
		if v == nil || !v.Staged {
			return nil, fault.Newf(fault.ErrNotFound, "volume %q is not being imported", op.Volume)
		}
		if op.Kind == Discard {
			return func() error { return c.deleteVolume(v) }, nil
		}
		return func() error { v.Staged, v.SizeBytes = false, op.SizeBytes; return nil }, CheckSize(op.SizeBytes)
	}
	if op.Volume == "" {
		return nil, CheckName("")
	}
	v, err := c.Volume(op.Volume)
	if err != nil {
		return nil, err
	}
	if op.Kind >= DeleteSnapshot && op.Kind <= Release || op.Kind == RenameSnapshot {
		return c.prepareOnSnapshot(op, v)
	}
	return c.prepareOnVolume(op, v)
}

func (c *Catalog) prepareOnVolume(op Op, v *Volume) (func() error, error) {
	switch op.Kind {
	case Delete, DeleteRecursive:
		if op.Kind == Delete && len(v.Snapshots) > 0 {
			return nil, fault.Newf(fault.ErrExists, "volume %q has %d snapshot(s); add --recursive to delete them too", v.Name, len(v.Snapshots))
		}
		return func() error {
			if !op.Keep {
				return c.deleteVolume(v)
			}
			c.hide(v, Loss{VolumeDeleted, op.Time, v.Name, v.Identity})
			return nil
		}, checkDeletable(append(slices.Clone(v.Snapshots), &v.Image)...)
	case Rename:
		return func() error { c.rename(v, op.NewVolume); return nil }, c.checkUnused(op.NewVolume)
	case Resize:
		return c.keeping(op, &v.Image, Shrunk, func() error {
			if v.SizeBytes, v.Overhang = op.SizeBytes, op.SizeBytes < v.SizeBytes; v.Overhang {
				v.Shrinks++
			}
			return nil
		}), cmp.Or(CheckSize(op.SizeBytes), refuseIfReadOnly("resize", v))
	case EndShrink:
		return func() error { v.Overhang = false; return nil }, nil
	case MakeExclusive, MakeShared:
		return func() error { v.Exclusive = op.Kind == MakeExclusive; return nil }, nil
	case Follow:
		return func() error { v.Following, v.Terms = op.Following, op.Terms; return nil }, refuseIfReadOnly("replicate onto", v)
	case SetServing:
		return v.prepareServing(op.Serving)
	case SetNote:
		return func() error { v.Note = op.Note; return nil }, op.Note.check()
	case CloneVolume:
		return c.prepareVolumeClone(op, v)
	case Promote:
		return c.preparePromotion(op, v)
	case TakeSnapshot:
		if op.Point.Sequence == 0 && v.IsReplica() {
			return nil, refuseIfReplica("take a snapshot of", v)
		}
		if v.byName[op.Snapshot] != nil {
			return nil, fault.Newf(fault.ErrExists, "volume %q already has a snapshot %q", v.Name, op.Snapshot)
		}
		return func() error {
			_, err := c.takeSnapshot(v, op)
			return err
		}, CheckName(op.Snapshot)
	}
	return nil, wire.ErrDamaged
}

func (c *Catalog) prepareOnSnapshot(op Op, v *Volume) (func() error, error) {
	s, err := v.Snapshot(op.Snapshot)
	if err != nil {
		return nil, err
	}
	switch op.Kind {
	case DeleteSnapshot:
		return c.keeping(op, s, SnapshotDeleted, func() error { return c.deleteSnapshot(s) }), checkDeletable(s)
	case Hold, Release:
		return func() error { s.Held, s.HeldBySource = op.Kind == Hold, op.HeldBySource; return nil }, nil
	case RenameSnapshot:
		if v.byName[op.NewVolume] != nil {
			return nil, fault.Newf(fault.ErrExists, "volume %q already has a snapshot %q", v.Name, op.NewVolume)
		}
		return func() error {
			delete(v.byName, s.Name)
			s.Name, v.byName[op.NewVolume] = op.NewVolume, s
			return nil
		}, CheckName(op.NewVolume)
	case Rollback:
		return c.keeping(op, &v.Image, RolledBack, func() error { return c.rollBack(v, s) }),
			cmp.Or(refuseIfReplica("roll back", v), refuseIfReadOnly("roll back", v), CheckClosed("roll back", &v.Image))
	case Clone:
		return func() error {
			clone, err := c.clone(s, op)
			if err == nil {
				clone.equip(op)
			}
			return err
		}, c.checkUnused(op.NewVolume)
	}
	return nil, wire.ErrDamaged
}

func (c *Catalog) rename(v *Volume, name string) {
	delete(c.volumes, v.Name)
	v.Name, c.volumes[name] = name, v
}

func (c *Catalog) takeSnapshot(v *Volume, op Op) (*Image, error) {
	version, err := c.Tree.Snapshot(v.Version.Line)
	if err != nil {
		return nil, err
	}
	if v.ExclusiveBytes = 0; op.Point.Sequence == 0 {
		history := v.History()
		op.Point = Point{history[len(history)-1].Term, uint64(version.CP)}
	}
	s := &Image{
		Name: op.Snapshot, Version: version, SizeBytes: v.SizeBytes, mappedBlocks: v.mappedBlocks, Overhang: v.Overhang, Created: op.Time,
		Identity: op.Identity, Point: op.Point, Arrival: op.Arrival, Held: op.HeldBySource,
	}
	c.addSnapshot(v, s)
	c.shareAll(v, version.CP)
	return s, nil
}

func (c *Catalog) deleteSnapshot(s *Image) error {
	v := s.Volume
	i := slices.Index(v.Snapshots, s)
	v.Snapshots = slices.Delete(v.Snapshots, i, i+1)
	delete(v.byName, s.Name)
	return c.deleteImage(s)
}

func (c *Catalog) clone(s *Image, op Op) (*Volume, error) {
	head, err := c.Tree.Clone(s.Version)
	if err != nil {
		return nil, err
	}
	s.ExclusiveBytes = 0
	clone := c.addVolume(Image{Name: op.NewVolume, Version: head, SizeBytes: s.SizeBytes, mappedBlocks: s.mappedBlocks, Overhang: s.Overhang, Created: op.Time, Identity: op.Identity}, false)
	clone.Following, clone.Terms, clone.Charge.since = op.Following, op.Terms, c.Tree.Now()
	c.shareAll(clone, s.Version.CP)
	return clone, nil
}

// rollBack makes a volume a clone of one of its snapshots. Its old line lives on, without a
// head, for the sake of the later snapshots.
func (c *Catalog) rollBack(v *Volume, s *Image) error {
	head, err := c.Tree.Clone(s.Version)
	if err == nil {
		err = c.deleteImage(&v.Image)
		v.Version, v.SizeBytes, v.mappedBlocks, v.ExclusiveBytes, s.ExclusiveBytes = head, s.SizeBytes, s.mappedBlocks, 0, 0
		c.images[head], v.Overhang = &v.Image, s.Overhang
		c.chargeRollback(v, s)
	}
	return err
}

func (c *Catalog) checkUnused(name string) error {
	switch v := c.volumes[name]; {
	case v == nil:
		return CheckName(name)
	case v.Staged:
		return fault.Newf(fault.ErrExists, "a volume %q is being imported", name)
	}
	return fault.Newf(fault.ErrExists, "volume %q already exists", name)
}

func checkDeletable(images ...*Image) error {
	for _, i := range images {
		if i.Held {
			return fault.Newf(fault.ErrHeld, "cannot delete %q: it is held; run `dedupvol snapshot release %[1]s` first", i.Export())
		}
	}
	return CheckClosed("delete", images...)
}

// CheckClosed refuses an action on images that a client has open.
func CheckClosed(action string, images ...*Image) error {
	for _, i := range images {
		if i.Clients > 0 {
			return fault.Newf(fault.ErrBusy, "cannot %s %q: it is in use by %d client connection(s); disconnect first", action, i.Export(), i.Clients)
		}
	}
	return nil
}
