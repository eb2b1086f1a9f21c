package catalog

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/wire"
)

// What a change destroys can be kept for a while, as a hidden volume. A deleted volume is
// hidden as it is, with its snapshots. What a rollback, a shrink or the deletion of a snapshot
// takes becomes a hidden clone, so every line still belongs to one volume.
//
// A kept volume is called NAME~LINE. No other volume can be, since CheckName refuses the tilde.

// Cause says which change took what a volume keeps. The values are part of the format.
type Cause string

// The causes.
const (
	VolumeDeleted   Cause = "delete"
	SnapshotDeleted Cause = "snapshot-delete"
	RolledBack      Cause = "rollback"
	Shrunk          Cause = "shrink"
	Replaced        Cause = "undelete" // it made way for an earlier content of its volume
)

// Loss says how a kept volume came about. It is zero for other volumes.
type Loss struct {
	Cause Cause
	Time  time.Time
	// Export is the name that the volume or snapshot had then, and Of the volume's identity.
	Export string
	Of     Identity
}

// fields lists l under four tags, from first.
func (l *Loss) fields(f *wire.Fields, first wire.Tag) {
	wire.Text(f, first, &l.Cause)
	wire.Time(f, first+1, &l.Time)
	wire.Text(f, first+2, &l.Export)
	wire.Text(f, first+3, &l.Of)
}

// IsKept reports whether v is hidden, and only kept so that it can be undeleted.
func (v *Volume) IsKept() bool { return v.Loss.Cause != "" }

// Kept returns the kept volumes, oldest loss first. The caller must not change the result.
func (c *Catalog) Kept() []*Volume { return c.kept }

// FindKept finds a kept volume by its own name, or else the latest loss of a volume or snapshot.
func (c *Catalog) FindKept(name string) (*Volume, error) {
	for _, v := range slices.Backward(c.kept) {
		if v.Name == name || v.Loss.Export == name {
			return v, nil
		}
	}
	return nil, fault.Newf(fault.ErrNotFound, "nothing is kept of %q; `dedupvol volume list --deleted` shows what is", name)
}

// WorthKeeping reports whether op destroys something that a user may want back. A snapshot's
// deletion counts only if the Op asks for that, because retention deletes them by the thousand.
func (c *Catalog) WorthKeeping(op Op) bool {
	v := c.volumes[op.Volume]
	switch {
	case v == nil:
		return false
	case op.Kind == Delete || op.Kind == DeleteRecursive:
		return !v.IsReplica() || len(v.Snapshots) > 0
	case op.Kind == Resize: // a replica's head is only where snapshots are put together
		return op.SizeBytes < v.SizeBytes && !v.IsReplica()
	}
	return op.Kind == Rollback || op.Kind == Undelete && op.NewVolume == "" || op.Kind == DeleteSnapshot && op.Keep
}

// keeping returns apply, preceded by keeping the content of i if op asks for that.
func (c *Catalog) keeping(op Op, i *Image, cause Cause, apply func() error) func() error {
	if !op.Keep {
		return apply
	}
	return func() error {
		err := c.withSnapshotOf(i, func(s *Image) error {
			clone, err := c.clone(s, Op{NewVolume: "~", Time: op.Time, Identity: op.Identity}) // hide names it
			if err == nil {
				c.hide(clone, Loss{cause, op.Time, i.Export(), i.Volume.Identity})
			}
			return err
		})
		if err != nil {
			return err
		}
		return apply()
	}
}

// withSnapshotOf calls use with i or, if that is a head, with a snapshot of it that is then
// deleted again.
func (c *Catalog) withSnapshotOf(i *Image, use func(*Image) error) error {
	if i.IsSnapshot() {
		return use(i)
	}
	s, err := c.takeSnapshot(i.Volume, Op{Snapshot: "~"})
	if err != nil {
		return err
	}
	return cmp.Or(use(s), c.deleteSnapshot(s))
}

// hide makes v a kept volume.
func (c *Catalog) hide(v *Volume, l Loss) {
	volume, _, _ := strings.Cut(l.Export, "@")
	c.rename(v, fmt.Sprintf("%s~%d", volume, v.Version.Line))
	v.Loss, c.kept = l, append(c.kept, v)
}

// unlist takes v off the list of kept volumes.
func (c *Catalog) unlist(v *Volume) {
	i := slices.Index(c.kept, v)
	c.kept = slices.Delete(c.kept, i, i+1)
}

func (c *Catalog) prepareOnKept(op Op) (func() error, error) {
	v := c.volumes[op.Volume]
	if v == nil || !v.IsKept() {
		return nil, fault.Newf(fault.ErrNotFound, "%q is not kept", op.Volume)
	}
	giveUp := func() error { c.unlist(v); return c.deleteVolume(v) }
	switch {
	case op.Kind == GiveUp:
		return giveUp, nil
	case op.NewVolume != "":
		return func() error { return c.undelete(v, op) }, c.checkUnused(op.NewVolume)
	}
	owner := c.OwnerOf(v)
	if owner == nil {
		return nil, wire.ErrDamaged
	}
	const action = "bring back an earlier content of"
	return c.keeping(op, &owner.Image, Replaced, func() error {
		return cmp.Or(c.withSnapshotOf(&v.Image, func(s *Image) error { return c.rollBack(owner, s) }), giveUp())
	}), cmp.Or(refuseIfReplica(action, owner), refuseIfReadOnly(action, owner), CheckClosed(action, &owner.Image))
}

// OwnerOf returns the volume of which kept is an earlier content, if that still has its
// name, or else nil.
func (c *Catalog) OwnerOf(kept *Volume) *Volume {
	if v := c.volumes[kept.Loss.Export]; v != nil && v.Identity == kept.Loss.Of && kept.Loss.Cause != VolumeDeleted {
		return v
	}
	return nil
}

// undelete shows a kept volume again. Replication may have brought the same volume anew
// meanwhile, and could not tell two with one identity apart. The undeleted one then begins a
// history of its own, as an ordinary volume.
func (c *Catalog) undelete(v *Volume, op Op) (err error) {
	if slices.ContainsFunc(c.Volumes(false), func(other *Volume) bool {
		return other.Identity == v.Identity && other.Following.Prefix == v.Following.Prefix
	}) {
		if v.IsReplica() { // its head may hold half of a snapshot
			err = c.rollBack(v, v.LastSnapshot())
		}
		v.Identity, v.Terms, v.Following = op.Identity, nil, Following{}
		v.noteProtection()
		for _, s := range v.Snapshots {
			s.Identity, s.Point, s.Arrival = "", Point{}, Arrival{}
		}
		c.Identify(op.Identity)
	}
	c.unlist(v)
	v.Loss = Loss{}
	c.rename(v, op.NewVolume)
	return err
}
