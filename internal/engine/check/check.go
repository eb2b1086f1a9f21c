package check

import (
	"errors"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/engine/core"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/presence"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/engine/stores"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/segment"
)

// Mover replaces a damaged summary, by moving the segment's live blocks to a new one.
type Mover interface {
	Resummarize(job *jobs.Job, segment allocator.Address) error
}

// Checker checks and repairs one pool.
type Checker struct {
	core     *core.Core
	stores   *stores.Stores
	devices  *presence.Keeper
	surveyor *space.Surveyor
	mover    Mover
}

// NewChecker returns a Checker for a pool.
func NewChecker(c *core.Core, s *stores.Stores, devices *presence.Keeper, surveyor *space.Surveyor, mover Mover) *Checker {
	return &Checker{c, s, devices, surveyor, mover}
}

// Report says what a check found.
type Report struct {
	References   int64     `json:"references"`
	UsedBytes    int64     `json:"used_bytes"`
	FreeBytes    int64     `json:"free_bytes"`
	WaitingBytes int64     `json:"waiting_bytes"`
	Findings     []Finding `json:"findings"`
}

// Damaged reports whether any finding is damage that has not been repaired.
func (r Report) Damaged() bool {
	return slices.ContainsFunc(r.Findings, func(f Finding) bool { return f.Damage && !f.Repaired })
}

// Check verifies all metadata, beside the clients. With repair it rebuilds what
// is damaged from what is not, and checks again. Damage is not an error.
func (k *Checker) Check(job *jobs.Job, repair bool) (Report, error) {
	report, err := k.checkMetadata(job, repair)
	k.devices.LookForChanges()
	for _, change := range k.devices.Changes() {
		if change.Kind != members.Overwritten { // that is a SpareCopy finding already
			report.Findings = append(report.Findings, Finding{Kind: DeviceChanged, Detail: change.Detail, Remedy: change.Remedy, Damage: true})
		}
	}
	return report, err
}

func (k *Checker) checkMetadata(job *jobs.Job, repair bool) (Report, error) {
	first, err := k.inspect(job)
	if err != nil || !repair || len(first.findings.List) == 0 {
		return first.report(), err
	}
	// One repair can uncover the need for another: references are compared
	// only when both tables can be read.
	last := first
	for range 2 {
		if err := k.repair(job, last); err != nil {
			return first.report(), err
		}
		if last, err = k.inspect(job); err != nil {
			return first.report(), err
		}
		if len(last.findings.List) == 0 {
			break
		}
	}
	report := last.report()
	for _, f := range slices.Backward(first.findings.List) {
		if f.Repaired = !last.findings.Has(f.Kind); f.Repaired {
			report.Findings = slices.Insert(report.Findings, 0, f)
		}
	}
	return report, nil
}

// inspection is one checkpoint's state and what is wrong with it.
type inspection struct {
	*core.Capture
	space        Space
	findings     Findings
	records      int64
	badSummaries []allocator.Address
}

func (i *inspection) report() Report {
	return Report{i.records, totalBytes(i.space.Used), totalBytes(i.space.Free), totalBytes(i.space.Waiting), append([]Finding{}, i.findings.List...)}
}

func (k *Checker) inspect(job *jobs.Job) (*inspection, error) {
	i := new(inspection)
	var err error
	if i.Capture, err = k.core.Capture(job); err != nil {
		return i, err
	}
	defer i.Close()
	for _, err := range i.Faults {
		if errors.Is(err, device.ErrUnreachable) {
			return i, err
		}
		i.findings.addf(SpareCopy, "%v", err)
	}
	i.space = Space{i.Usable, i.Blobs, slices.Concat(i.Rest.Free, i.Rest.Spare), i.Rest.Waiting}
	for at, info := range i.Segments {
		if e, has := info.SummaryCopyExtent(); has {
			i.space.Used = append(i.space.Used, e)
		}
		copies := k.stores.Segments.Extents(at, info)
		i.space.Used = append(i.space.Used, copies...)
		for n, e := range copies {
			if slices.ContainsFunc(copies[:n], allocator.Whole(e.Start.Device()).Overlaps) {
				i.findings.addf(SharedDevice, "the segment on %s has two copies on one device", k.stores.Media.Place(at))
			}
		}
	}
	for n, lost := range []Kind{MapLost, BacklogLost, IndexLost} {
		for _, damage := range i.Views[n].Verify(job) {
			if errors.Is(damage.Err, device.ErrUnreachable) {
				return i, damage.Err
			} else if damage.Lost {
				i.findings.addf(lost, "%v", damage.Err)
			} else {
				i.findings.addf(SpareCopy, "%v", damage.Err)
			}
		}
	}
	if err := job.Err(); err != nil {
		return i, err
	}
	for _, name := range k.core.UnfinishedShrinks() {
		i.findings.addf(Overhang, "volume %q was shrunk, but not all of its old tail is freed", name)
	}
	i.space.Verify(&i.findings)
	if i.findings.Has(MapLost, BacklogLost) {
		return i, k.inspectSegments(job, i)
	}
	i.records, err = References{Map: i.Views[0], Backlog: i.Backlog, Tree: i.Tree, HoldsData: func(e allocator.Extent) bool {
		in := k.stores.Segments.Extent(e.Start)
		return i.Segments[in.Start].State >= segment.Head && e.End <= in.End
	}}.Verify(job, &i.findings)
	if err != nil {
		return i, err
	}
	return i, k.inspectSegments(job, i)
}

// inspectSegments verifies that each summary lists its segment's live blocks,
// and that those add up to what the segment table says.
func (k *Checker) inspectSegments(job *jobs.Job, i *inspection) error {
	for at, now := range k.stores.Segments.All() {
		info := i.Segments[at]
		if err := job.Err(); err != nil {
			return err
		}
		if info.State < segment.Head || info.Salt != now.Salt {
			continue
		}
		summary, err := k.stores.Log.Summary(at)
		if errors.Is(err, device.ErrUnreachable) {
			return err
		}
		var blocks, bytes uint32
		listed, readable := true, true
		for b, err := range i.Backlog.WithContext(job).Blocks(k.stores.Segments.Extent(at)) {
			if readable = err == nil; b.Live {
				for len(summary) > 0 && summary[0].Address < b.Address {
					summary = summary[1:]
				}
				listed = listed && len(summary) > 0 && summary[0].Address == b.Address && summary[0].Length == b.Length
				blocks, bytes = blocks+1, bytes+uint32(b.Length)
			}
		}
		if err := job.Err(); err != nil {
			return err
		}
		// A closed segment is passed over: it is known to hold unreadable blocks,
		// which scrub reports.
		if (err != nil || !listed) && info.Flags&segment.Closed == 0 && k.stores.Segments.Get(at).Salt == info.Salt {
			i.findings.addf(SummaryLost, "the summary of the segment on %s is unreadable or lacks live blocks", k.stores.Media.Place(at))
			i.badSummaries = append(i.badSummaries, at)
		}
		if readable && i.Counted && info.Flags&segment.Stale == 0 && (blocks != info.LiveBlocks || bytes != info.LiveBytes) {
			i.findings.addf(Miscounted, "the segment on %s has %d live blocks, not %d", k.stores.Media.Place(at), blocks, info.LiveBlocks)
		}
	}
	return nil
}
