package replica

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/fault"
	"dedupvol/snapshot"
)

// target is an offered volume, and what the receiver makes of it.
type target struct {
	offer  *volume
	local  *volume // as it was before the run; nil if there was none
	head   snapshot.Version
	wants  []bool // by snapshot
	result Result
	// current says that the sender is not behind this pool, so its names, holds and deletions count.
	current bool
}

// inScope reports whether this run may use one of the pool's volumes. A replica that came
// under another prefix is not trusted, even as a base.
func (r *receiver) inScope(v *catalog.Volume) bool {
	if v.IsReplica() {
		return v.Following.Prefix == r.prefix && strings.HasPrefix(v.Name, r.limits.Prefix)
	}
	return strings.HasPrefix(v.Name, r.prefix)
}

// plan decides about each offer, and answers.
func (r *receiver) plan() error {
	r.pool.Core.WithCatalog(func(k *catalog.Catalog) {
		for _, v := range k.Volumes(false) {
			if r.inScope(v) {
				r.locals = append(r.locals, describe(v))
			}
		}
	})
	byIdentity := map[catalog.Identity]*volume{}
	for _, v := range r.locals {
		if other := byIdentity[v.identity]; other == nil || other.following.Source == "" && v.following.Source != "" {
			byIdentity[v.identity] = v
		}
		for _, s := range v.snapshots {
			r.snapshots[s.identity] = s.version
		}
	}
	chosen := r.chooseAmongTwins(byIdentity)
	for _, t := range r.targets {
		offer := t.offer
		t.wants, t.result.Name = make([]bool, len(offer.snapshots)), offer.name
		if twin := chosen[offer.identity]; !offer.related && twin != offer {
			t.result.Error = fmt.Sprintf("it and %s are copies of one volume; replicate it by itself, with another --prefix", twin.name)
		} else if !offer.related {
			t.local = byIdentity[offer.identity]
			if err := r.judge(t); err != nil {
				t.result.Error, t.current = err.Error(), false
				clear(t.wants)
			}
		}
	}
	for _, t := range r.targets {
		snapshots := t.offer.snapshots
		if err := r.link.sendFields(verdictKind, &verdict{
			has:   bitmapOf(len(snapshots), func(i int) bool { _, has := r.snapshots[snapshots[i].identity]; return has }),
			wants: bitmapOf(len(snapshots), func(i int) bool { return t.wants[i] }),
		}); err != nil {
			return err
		}
	}
	return nil
}

// chooseAmongTwins returns the offer to take for each identity. A pool has several volumes with one
// identity if they came under different prefixes. The one that the replica has followed so far wins.
func (r *receiver) chooseAmongTwins(locals map[catalog.Identity]*volume) map[catalog.Identity]*volume {
	chosen := map[catalog.Identity]*volume{}
	for _, t := range r.targets {
		offer, local := t.offer, locals[t.offer.identity]
		if !offer.related && (chosen[offer.identity] == nil || local != nil && local.following.SentName == offer.name) {
			chosen[offer.identity] = offer
		}
	}
	return chosen
}

// judge finds which of a volume's snapshots are new, and readies the volume to take them.
func (r *receiver) judge(t *target) error {
	offer, local := t.offer, t.local
	if len(offer.snapshots) == 0 {
		const none = "it has no snapshot, and only snapshots are replicated; add --snapshot"
		if t.result.Note = none; !r.request.All && !r.request.Snapshot {
			t.result.Note = ""
			return errors.New(none)
		}
		return nil
	}
	if local == nil {
		t.wants, t.current = slices.Repeat([]bool{true}, len(offer.snapshots)), true
		_, err := r.nameFor(t, false)
		return err
	}
	t.head = local.head
	news := false
	for i, s := range offer.snapshots {
		t.wants[i] = !local.history.Includes(s.point)
		news = news || t.wants[i]
	}
	replica, last := local.following.Source != "", local.last()
	t.current = last == nil || offer.history.Includes(last.point)
	switch {
	case replica && r.wentBack(t) || news && !t.current:
		return r.diverged(t)
	case !replica && !news:
		t.current, t.result.Note = false, "it is writable at the destination, and the source has nothing newer"
		return nil
	case !replica:
		return r.demote(t)
	case !t.current:
		t.result.Note = "the destination has later snapshots than the source"
		return nil
	}
	return r.follow(t)
}

// last returns the newest snapshot, or nil.
func (v *volume) last() *snap {
	if len(v.snapshots) == 0 {
		return nil
	}
	return &v.snapshots[len(v.snapshots)-1]
}

// wentBack reports whether the source has used points of its history a second time, as a pool
// does that was restored from a copy of its devices.
func (r *receiver) wentBack(t *target) bool {
	last := t.local.last()
	return last != nil && slices.ContainsFunc(t.offer.snapshots, func(s snap) bool {
		_, known := r.snapshots[s.identity]
		return !known && s.point.Term == last.point.Term && s.point.Sequence <= last.point.Sequence && s.created.After(last.created)
	})
}

const keepBoth = "or keep both: replicate with another --prefix"

// diverged explains that the destination has snapshots which the source's history lacks.
func (r *receiver) diverged(t *target) error {
	own, offered := t.local.snapshots, map[catalog.Identity]bool{}
	for _, s := range t.offer.snapshots {
		offered[s.identity] = true
	}
	common := len(own)
	for common > 0 && !offered[own[common-1].identity] {
		common--
	}
	if common == 0 || common == len(own) {
		return fmt.Errorf("both sides have changed it; at the destination, delete %s to give up what only it has, %s", t.local.name, keepBoth)
	}
	rollBack := ""
	if t.local.following.Source == "" {
		rollBack = " and roll back to that"
	}
	return fmt.Errorf("both sides have changed it since the snapshot %s; to give up the destination's changes, delete the %d later snapshot(s) of %s there%s, %s",
		own[common-1].name, len(own)-common, t.local.name, rollBack, keepBoth)
}

// demote makes a writable volume a replica again, as in a failback. That is allowed only if
// one of its snapshots holds all that its head does.
func (r *receiver) demote(t *target) error {
	const action = "replicate to"
	local, c := t.local, r.pool.Core
	if r.limits.AppendOnly {
		return fmt.Errorf("%s is writable at the destination, which is append-only; %s", local.name, keepBoth[len("or "):])
	}
	if local.last() == nil {
		return r.diverged(t)
	}
	comparison, err := c.CompareHead(action, local.head, local.last().version)
	if origin := r.ownOrigin(local); err == nil && !comparison.Same && origin != nil {
		comparison, err = c.CompareHead(action, local.head, origin.version)
	}
	if err == nil && !comparison.Same {
		err = fmt.Errorf("both sides have changed it; to give up the destination's changes, run `dedupvol snapshot rollback %s@%s` there, %s", local.name, local.last().name, keepBoth)
	}
	if t.result.Note = local.name + " becomes a replica at the destination"; err != nil {
		t.result.Note = ""
		return err
	}
	if local.name != r.prefix+t.offer.name { // either side may have renamed it, and its clients here know this name
		t.result.Note += ", and keeps that name"
	}
	return r.change(t.head, func(v *catalog.Volume) (catalog.Op, error) {
		if last := v.LastSnapshot(); last == nil || last.Identity != local.last().identity {
			return catalog.Op{}, fault.Newf(fault.ErrBusy, "its snapshots changed meanwhile; repeat the command")
		}
		return r.following(t, catalog.Op{Kind: catalog.Follow}), comparison.Check(action)
	})
}

// ownOrigin returns the snapshot that a volume was last rolled back to, or nil.
func (r *receiver) ownOrigin(v *volume) *snap {
	var origin snapshot.Version
	r.pool.Core.WithCatalog(func(k *catalog.Catalog) { origin, _ = k.Tree.Origin(v.head.Line) })
	if i := slices.IndexFunc(v.snapshots, func(s snap) bool { return s.version == origin }); i >= 0 {
		return &v.snapshots[i]
	}
	return nil
}
