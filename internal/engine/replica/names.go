package replica

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/fault"
	"dedupvol/snapshot"
)

// change carries out an Op on the volume that has a head, whatever that is called now. A dry
// run only makes the Op.
func (r *receiver) change(head snapshot.Version, build func(*catalog.Volume) (catalog.Op, error)) (err error) {
	choose := func(k *catalog.Catalog) (catalog.Op, error) {
		image := k.Image(head)
		if image == nil || !r.inScope(image.Volume) {
			return catalog.Op{}, fault.Newf(fault.ErrNotFound, "it was deleted, renamed or promoted at the destination meanwhile")
		}
		op, err := build(image.Volume)
		op.Volume = image.Volume.Name
		return op, err
	}
	if !r.request.DryRun {
		err = r.pool.Core.ChangeWith(choose)
		_ = r.link.pulse() // there may be thousands to prune; a link that has failed shows at the next read
		return err
	}
	r.pool.Core.WithCatalog(func(k *catalog.Catalog) { _, err = choose(k) })
	return err
}

var errPromoted = fault.Newf(fault.ErrBusy, "it was promoted at the destination meanwhile")

// changeReplica is change for a volume that must still be a replica.
func (r *receiver) changeReplica(head snapshot.Version, op catalog.Op) error {
	return r.change(head, func(v *catalog.Volume) (catalog.Op, error) {
		if !v.IsReplica() && !r.request.DryRun {
			return op, errPromoted
		}
		return op, nil
	})
}

// changeSnapshot is changeReplica for an Op on one of its snapshots, whatever that is called now.
func (r *receiver) changeSnapshot(head snapshot.Version, s *snap, op catalog.Op) error {
	return r.change(head, func(v *catalog.Volume) (catalog.Op, error) {
		if !v.IsReplica() && !r.request.DryRun {
			return op, errPromoted
		}
		i, found := slices.BinarySearchFunc(v.Snapshots, s.version.CP, func(i *catalog.Image, cp snapshot.CP) int { return cmp.Compare(i.Version.CP, cp) })
		if !found {
			return op, fault.Newf(fault.ErrNotFound, "the snapshot %s was deleted at the destination meanwhile", s.name)
		}
		op.Snapshot = v.Snapshots[i].Name
		return op, nil
	})
}

// following adds to an Op what makes its volume a replica of the one that was offered.
func (r *receiver) following(t *target, op catalog.Op) catalog.Op {
	op.Following, op.Terms = catalog.Following{Source: r.source, Prefix: r.prefix, SentName: t.offer.name}, t.offer.history
	return op
}

// follow gives a replica the name and the history that it has at the source.
func (r *receiver) follow(t *target) error {
	op := r.following(t, catalog.Op{Kind: catalog.Follow})
	var was catalog.Following
	var wasCalled string
	r.pool.Core.WithCatalog(func(k *catalog.Catalog) {
		if image := k.Image(t.head); image != nil { // an earlier offer may have set it aside
			was, wasCalled = image.Volume.Following, image.Name
		}
	})
	if was.SentName != t.offer.name && wasCalled != r.prefix+t.offer.name && !r.limits.AppendOnly {
		name, err := r.nameFor(t, true)
		if err == nil {
			err = r.changeReplica(t.head, catalog.Op{Kind: catalog.Rename, NewVolume: name})
		}
		if errors.Is(err, fault.ErrExists) || errors.Is(err, fault.ErrInvalid) || errors.Is(err, fault.ErrBusy) {
			t.result.Note, op.Following.SentName = fmt.Sprintf("it keeps the name %s: %v", wasCalled, err), was.SentName
		} else if err != nil {
			return err // the pool has failed, and the name is not at fault
		}
	}
	if op.Following == was && !slices.Contains(t.wants, true) {
		return nil
	}
	return r.changeReplica(t.head, op)
}

// aside returns the name for a volume or snapshot whose own is taken.
func aside(name string, identity catalog.Identity) string {
	suffix := "." + hex.EncodeToString([]byte(identity[:4]))
	return strings.ToValidUTF8(name[:min(len(name), catalog.MaxNameBytes-len(suffix))], "") + suffix
}

// nameFor returns the name for an offered volume. If another replica of the same source has
// that, the source has used the name again. The older volume then makes way, if act is set;
// but an append-only sender renames nothing, so the newer one gets another name.
func (r *receiver) nameFor(t *target, act bool) (string, error) {
	name := r.prefix + t.offer.name
	var holder *volume
	r.pool.Core.WithCatalog(func(k *catalog.Catalog) {
		if v, err := k.Volume(name); err == nil {
			holder = describe(v)
		}
	})
	switch {
	case holder == nil:
		return name, catalog.CheckName(name)
	case !r.sourceNames(holder):
		return "", fault.Newf(fault.ErrExists, "the destination has another volume called %s; rename or delete that, %s", name, keepBoth)
	case r.limits.AppendOnly:
		t.result.Note = fmt.Sprintf("it is called %s at the destination, which has an earlier %s", aside(name, t.offer.identity), name)
		return aside(name, t.offer.identity), nil
	case !act:
		return name, nil
	}
	// It forgets its sent name first, so that it is renamed again if it is ever offered.
	err := r.change(holder.head, func(v *catalog.Volume) (catalog.Op, error) {
		if !v.IsReplica() {
			return catalog.Op{}, errPromoted
		}
		return catalog.Op{Kind: catalog.Follow, Following: catalog.Following{Source: r.source, Prefix: r.prefix}, Terms: v.Terms}, nil
	})
	if err == nil {
		err = r.changeReplica(holder.head, catalog.Op{Kind: catalog.Rename, NewVolume: aside(name, holder.identity)})
	}
	if !slices.ContainsFunc(r.targets, func(o *target) bool { return o.offer.identity == holder.identity && !o.offer.related }) {
		t.result.Note = fmt.Sprintf("the destination's earlier %s is now called %s", name, aside(name, holder.identity))
	}
	return name, err
}

// sourceNames reports whether the sender decides what one of this pool's volumes is called. It does
// for a replica that it last sent to, and for one that it is about to take over from another sender.
func (r *receiver) sourceNames(v *volume) bool {
	if v.following.Source == "" || v.following.Prefix != r.prefix {
		return false
	}
	return v.following.Source == r.source || slices.ContainsFunc(r.targets, func(t *target) bool {
		offer, last := t.offer, v.last()
		return !offer.related && offer.identity == v.identity && len(offer.snapshots) > 0 && (last == nil || offer.history.Includes(last.point))
	})
}

// snapshotNameFor is nameFor, for a snapshot that is about to be taken.
func (r *receiver) snapshotNameFor(t *target, s *snap) (string, error) {
	var holder *snap
	r.pool.Core.WithCatalog(func(k *catalog.Catalog) {
		if image := k.Image(t.head); image != nil {
			if held, err := image.Volume.Snapshot(s.name); err == nil {
				holder = &snap{identity: held.Identity, name: held.Name, version: held.Version}
			}
		}
	})
	switch {
	case holder == nil:
		return s.name, nil
	case r.limits.AppendOnly:
		return aside(s.name, s.identity), nil
	}
	return s.name, r.changeSnapshot(t.head, holder, catalog.Op{Kind: catalog.RenameSnapshot, NewVolume: aside(s.name, holder.identity)})
}
