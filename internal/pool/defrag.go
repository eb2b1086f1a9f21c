package pool

import (
	"cmp"
	"context"
	"slices"

	"dedupvol/internal/fault"
	"dedupvol/migrate"
	"dedupvol/snapshot"
)

// DefragReport says what defragmenting a volume did. A fragment is a stretch
// of blocks that one device read fetches.
type DefragReport struct {
	Volume          string `json:"volume"`
	Blocks          int64  `json:"blocks"`
	FragmentsBefore int64  `json:"fragments_before"`
	FragmentsAfter  int64  `json:"fragments_after"`
	MovedBytes      int64  `json:"moved_bytes"`
}

// Defrag lays volumes out in logical order. A block that several share goes
// with the first one named.
func (p *Pool) Defrag(ctx context.Context, volumes []string, progress Progress) ([]DefragReport, error) {
	ctx, job, end := p.work.begin(ctx, "defrag", progress)
	defer end()
	reports, plans := []DefragReport{}, []*migrate.Defrag{}
	var earlier []snapshot.Line
	for _, name := range volumes {
		d, err := p.OpenDisk(name)
		if err != nil {
			return nil, err
		}
		defer d.Close() //nolint:errcheck // fails only for a staged volume
		if d.ancestry[0].CP != snapshot.Head {
			return nil, fault.Newf(ErrInvalid, "%q is a snapshot; defrag takes volumes", name)
		}
		if line := d.ancestry[0].Line; !slices.Contains(earlier, line) {
			plans = append(plans, p.mover.NewDefrag(d.ancestry, d.size.Load(), slices.Clone(earlier)))
			reports, earlier = append(reports, DefragReport{Volume: d.name}), append(earlier, line)
		}
	}
	err := p.catchUp()
	for i := 0; i < len(plans) && err == nil; i++ {
		reports[i].Blocks, reports[i].FragmentsBefore, err = plans[i].Measure()
		job.total.Add(reports[i].Blocks * BlockSize)
	}
	for i, plan := range plans {
		for err == nil && !plan.Done() {
			err = cmp.Or(ctx.Err(), p.withRoom(ctx, p.gently(), func(to migrate.Placement) error {
				blocks, bytes, err := plan.Step(ctx, to)
				reports[i].MovedBytes += bytes
				job.advance(blocks * BlockSize)
				return err
			}))
		}
	}
	for i := 0; i < len(plans) && err == nil; i++ {
		_, reports[i].FragmentsAfter, err = plans[i].Measure()
	}
	if err != nil {
		return nil, err
	}
	job.advance(max(0, job.total.Load()-job.done.Load()))
	p.writers.Lock()
	p.changed(1)
	p.writers.Unlock()
	_, err = p.survey(ctx)
	return reports, cmp.Or(err, p.freeDead(ctx))
}
