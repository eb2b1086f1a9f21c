package pool

import (
	"cmp"
	"context"
	"iter"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/scrub"
	"dedupvol/internal/engine/space"
	"dedupvol/snapshot"
)

// GC reclaims all that can be, and returns once the space figures are exact.
func (p *Pool) GC(ctx context.Context, progress Progress) (GCReport, error) {
	return run(ctx, p, "gc", progress, func(job *jobs.Job) (GCReport, error) { return p.collect(job, false) })
}

// Recompress is GC, after packing live blocks again with zstd.
func (p *Pool) Recompress(ctx context.Context, progress Progress) (GCReport, error) {
	return run(ctx, p, "gc", progress, func(job *jobs.Job) (GCReport, error) { return p.collect(job, true) })
}

func (p *Pool) collect(job *jobs.Job, recompress bool) (GCReport, error) {
	if err := cmp.Or(p.core.SettleCharges(job), p.core.CountOrphans(job)); err != nil && job.Err() == nil {
		p.stores.Jobs.WarnRarely("the charges stay as they were", err) // which must not keep space from being won
	}
	return p.cleaner.GC(job, recompress)
}

// Defrag lays volumes out in logical order. A block that several share goes
// with the first one named.
func (p *Pool) Defrag(ctx context.Context, volumes []string, progress Progress) (reports []DefragReport, err error) {
	err = p.withDisks(volumes, func(disks []*Disk) (err error) {
		reports, err = run(ctx, p, "defrag", progress, func(job *jobs.Job) ([]DefragReport, error) { return p.arranger.Defrag(job, disks) })
		return err
	})
	return reports, err
}

// ScrubReport says what a scrub found.
type ScrubReport struct {
	scrub.ScrubReport
	// ChangedDevices has a warning for each device that has changed under the pool. The blocks
	// on such a device may be good, and yet not be there at the next start.
	ChangedDevices []string `json:"changed_devices"`
}

// Scrub verifies every live block, at no more than a rate if one is given. It
// heals what it can. Damage is not an error.
func (p *Pool) Scrub(ctx context.Context, rateBytes int64, progress Progress) (ScrubReport, error) {
	return run(ctx, p, "scrub", progress, func(job *jobs.Job) (ScrubReport, error) {
		blocks, err := p.scrubber.Scrub(job, rateBytes, p.stores.Options.Degraded)
		report := ScrubReport{blocks, []string{}}
		p.keeper.LookForChanges()
		for _, change := range p.keeper.Changes() {
			report.ChangedDevices = append(report.ChangedDevices, change.String())
		}
		return report, err
	})
}

// Check verifies all metadata, beside the clients, and repairs it if asked.
// Damage is not an error.
func (p *Pool) Check(ctx context.Context, repair bool) (CheckReport, error) {
	return run(ctx, p, "check", nil, func(job *jobs.Job) (CheckReport, error) { return p.checker.Check(job, repair) })
}

// Owners yields who uses any byte of a range of a device, with adjacent blocks
// joined. For a missing device of a degraded pool, that is only what has no other copy.
func (p *Pool) Owners(ctx context.Context, device string, r Range) iter.Seq2[Owner, error] {
	return func(yield func(Owner, error) bool) {
		var e allocator.Extent
		var q *space.OwnerQuery
		m, err := p.stores.Members.Layout().Find(device)
		if err == nil {
			e, err = r.On(m)
		}
		if err == nil {
			q, err = p.checker.OwnerQuery(ctx)
		}
		if err != nil {
			yield(Owner{}, err)
			return
		}
		defer q.Close()
		var wanted func(allocator.Address) bool
		if p.stores.Options.Degraded && !p.stores.Media.Has(e.Start) {
			wanted = func(at allocator.Address) bool { return !p.stores.Log.Has(at) }
		}
		q.Within(ctx, e, p.stores.Segments, wanted)(yield)
	}
}

// WouldFree returns the stored bytes that deleting some snapshots would free.
func (p *Pool) WouldFree(ctx context.Context, exports []string) (int64, error) {
	deleted := map[snapshot.Version]bool{}
	if err := p.withDisks(exports, func(disks []*Disk) error {
		for _, d := range disks {
			deleted[d.Ancestry()[0]] = true
		}
		return nil
	}); err != nil {
		return 0, err
	}
	q, err := p.core.OwnerQuery()
	if err != nil {
		return 0, err
	}
	defer q.Close()
	return q.OnlySeenBy(ctx, deleted)
}
