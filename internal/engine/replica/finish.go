package replica

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/fault"
	"dedupvol/snapshot"
)

// finish brings holds and deletions over, and exchanges reports with the sender.
func (r *receiver) finish() (report Report, err error) {
	offered := map[catalog.Identity]bool{}
	for _, t := range r.targets {
		if offered[t.offer.identity] = true; t.offer.related {
			continue
		}
		if r.request.DryRun {
			t.result.Snapshots = len(slices.DeleteFunc(t.wants, func(wanted bool) bool { return !wanted }))
			clear(t.wants)
		}
		// Until all has arrived, an old snapshot may be the only one that holds the data.
		if t.local != nil && t.current && t.result.Error == "" && !slices.Contains(t.wants, true) {
			if err := r.settle(t); err != nil {
				t.result.Error = err.Error()
			}
		}
		report.Volumes = append(report.Volumes, t.result)
	}
	for _, v := range r.locals {
		if r.request.Prune && r.request.All && v.following.Source == r.source && !offered[v.identity] {
			report.Volumes = append(report.Volumes, r.pruneVolume(v))
		}
	}
	if err := r.link.sendFields(reportKind, &report); err != nil {
		return report, err
	}
	var final Report
	if err := r.link.expect(reportKind, &final); err != nil {
		return report, err
	}
	// The sender may add why it failed, and cannot take anything back.
	final.clean()
	for i := range min(len(report.Volumes), len(final.Volumes)) {
		report.Volumes[i].Error = cmp.Or(report.Volumes[i].Error, final.Volumes[i].Error)
	}
	report.clean()
	report.PendingBytes = final.PendingBytes
	return report, nil
}

// settle gives the snapshots that a replica had before the run their holds, and prunes them.
// A hold that was made at the destination stays, and so does the replica's last snapshot.
func (r *receiver) settle(t *target) (err error) {
	held := map[catalog.Identity]bool{} // has those that the source has
	for _, s := range t.offer.snapshots {
		held[s.identity] = s.held
	}
	for i := range t.local.snapshots {
		s := &t.local.snapshots[i]
		heldThere, there := held[s.identity]
		prune := r.request.Prune && !there && t.offer.history.Includes(s.point) && (s != t.local.last() || t.result.Snapshots > 0)
		var ops []catalog.Op
		switch {
		case heldThere && !s.held:
			ops = append(ops, catalog.Op{Kind: catalog.Hold, Arrival: catalog.Arrival{HeldBySource: true}})
		case s.held && s.heldBySource && !heldThere && r.limits.AppendOnly:
			t.result.Note = fmt.Sprintf("the destination is append-only, and keeps a hold that the source has ended; run `dedupvol snapshot release %s@%s` there", t.local.name, s.name)
		case s.held && s.heldBySource && !heldThere && (there || prune):
			ops = append(ops, catalog.Op{Kind: catalog.Release})
		case s.held && prune:
			t.result.Note = fmt.Sprintf("the snapshot %s is held at the destination, and was not pruned", s.name)
			continue
		}
		if prune {
			ops = append(ops, catalog.Op{Kind: catalog.DeleteSnapshot})
		}
		var opErr error
		for i := 0; i < len(ops) && opErr == nil; i++ {
			opErr = r.changeSnapshot(t.head, s, ops[i])
		}
		if err = cmp.Or(err, opErr); opErr == nil && prune {
			t.result.Pruned++
		}
	}
	return err
}

// pruneVolume deletes a replica that the source no longer has, unless the destination holds
// one of its snapshots.
func (r *receiver) pruneVolume(v *volume) (result Result) {
	result.Name = v.name
	if i := slices.IndexFunc(v.snapshots, func(s snap) bool { return s.held && !s.heldBySource }); i >= 0 {
		result.Note = fmt.Sprintf("the source no longer has it, but its snapshot %s is held at the destination", v.snapshots[i].name)
		return result
	}
	var err error
	for i := range v.snapshots {
		if s := &v.snapshots[i]; s.held {
			err = cmp.Or(err, r.changeSnapshot(v.head, s, catalog.Op{Kind: catalog.Release}))
		}
	}
	if err == nil {
		err = r.changeReplica(v.head, catalog.Op{Kind: catalog.DeleteRecursive})
	}
	if err != nil {
		result.Error = err.Error()
	} else {
		result.Pruned, result.Note = len(v.snapshots), "the source no longer has it, so it is deleted"
	}
	return result
}

// compare checks the sender's digest of a snapshot against this pool's, if it has the snapshot.
func (r *receiver) compare(c *claim) error {
	t, s, err := r.find(c.place)
	if err != nil {
		return err
	}
	var version snapshot.Version
	r.pool.Core.WithCatalog(func(k *catalog.Catalog) {
		if head := k.Image(t.head); head != nil {
			if i := slices.IndexFunc(head.Volume.Snapshots, func(own *catalog.Image) bool { return own.Identity == s.identity }); i >= 0 {
				version = head.Volume.Snapshots[i].Version
			}
		}
	})
	switch digest, err := r.digester.of(version); {
	case errors.Is(err, fault.ErrNotFound):
	case err != nil:
		t.result.Error = cmp.Or(t.result.Error, fmt.Sprintf("cannot verify %s: %v", s.name, err))
	case digest != c.digest && !slices.Contains(t.result.Differing, s.name):
		t.result.Differing = append(t.result.Differing, s.name)
	}
	return r.job.Err()
}
