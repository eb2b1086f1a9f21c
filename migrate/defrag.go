package migrate

import (
	"cmp"
	"slices"

	"dedupvol/internal/engine/core"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/block"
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
func (c *Cleaner) Defrag(job *jobs.Job, volumes []*core.Disk) ([]DefragReport, error) {
	reports, plans := []DefragReport{}, []*layoutPlan{}
	var earlier []snapshot.Line
	for _, d := range volumes {
		if d.Ancestry()[0].CP != snapshot.Head {
			return nil, fault.Newf(fault.ErrInvalid, "%q is a snapshot; defrag takes volumes", d.Name())
		}
		if line := d.Ancestry()[0].Line; !slices.Contains(earlier, line) {
			size, _ := d.Size() // it cannot fail
			plans = append(plans, &layoutPlan{cleaner: c, volume: d.Ancestry(), end: block.Offset((size + block.Size - 1) / block.Size), earlier: slices.Clone(earlier)})
			reports, earlier = append(reports, DefragReport{Volume: d.Name()}), append(earlier, line)
		}
	}
	err := c.core.CatchUp()
	for i := 0; i < len(plans) && err == nil; i++ {
		reports[i].Blocks, reports[i].FragmentsBefore, err = plans[i].measure(job)
		job.Expect(reports[i].Blocks * block.Size)
	}
	for i := 0; i < len(plans) && err == nil; i++ {
		reports[i].MovedBytes, err = plans[i].run(job)
	}
	for i := 0; i < len(plans) && err == nil; i++ {
		_, reports[i].FragmentsAfter, err = plans[i].measure(job)
	}
	if err != nil {
		return nil, err
	}
	job.Complete()
	c.Accounts.Changed(1)
	return reports, cmp.Or(c.surveyor.CountStale(job), c.freeDead(job))
}
