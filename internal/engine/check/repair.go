package check

import (
	"cmp"
	"context"
	"errors"

	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

// repair mends what an inspection found. No step changes what a read returns,
// other than from an error to the right bytes.
func (k *Checker) repair(job *jobs.Job, i *inspection) error {
	found := i.findings.Has
	var steps []func() error
	rebuild := func(amend func(context.Context, *snapshot.Tree) error) {
		steps = append(steps, func() error { return k.core.Rebuild(job, amend) })
	}
	switch {
	case found(MapLost) && found(BacklogLost):
		// Each could only be rebuilt from the other.
	case found(MapLost):
		rebuild(k.rebuildMap)
	case found(BacklogLost, MissingReference, StrayReference):
		rebuild(k.RebuildBacklog)
	}
	if len(i.badSummaries) > 0 && !found(MapLost, BacklogLost, MissingReference, StrayReference) {
		steps = append(steps, func() error { return k.core.SealHead(segment.HasBlocks) })
		for _, at := range i.badSummaries {
			steps = append(steps, func() error { return k.mover.Resummarize(job, at) })
		}
	}
	if found(IndexLost) {
		rebuild(k.RebuildIndex)
	}
	if found(SpareCopy) {
		steps = append(steps, k.stores.Members.MendLabels, func() error { return k.rewriteRuns(job) }, k.core.RewriteManifest)
	}
	steps = append(steps, func() error { return k.core.EndShrinks(job) }, func() error { return k.surveyor.Survey(job) })
	for _, step := range steps {
		// Damage that is in the way of a step shows in the next inspection.
		if err := step(); err != nil && !errors.Is(err, wire.ErrDamaged) {
			return err
		}
	}
	return cmp.Or(job.Err(), k.stores.Writable())
}

// rewriteRuns writes the tables anew or, if the pool is too full for that, mends their bad copies in place.
func (k *Checker) rewriteRuns(ctx context.Context) error {
	if err := k.core.Merger.Compact(ctx, nil); !errors.Is(err, lsm.ErrNoRoom) {
		return err
	}
	return k.core.MendMetadata(ctx)
}
