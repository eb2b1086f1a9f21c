package pool

import (
	"context"
	"slices"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/check"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/segment"
	"dedupvol/snapshot"
)

// Finding is one inconsistency.
type Finding = check.Finding

// CheckReport says what a check found.
type CheckReport struct {
	References   int64     `json:"references"`
	UsedBytes    int64     `json:"used_bytes"`
	FreeBytes    int64     `json:"free_bytes"`
	WaitingBytes int64     `json:"waiting_bytes"`
	Findings     []Finding `json:"findings"`
}

// Damaged reports whether damage is left.
func (r CheckReport) Damaged() bool {
	return slices.ContainsFunc(r.Findings, func(f Finding) bool { return f.Damage && !f.Repaired })
}

// Check verifies all metadata, beside the clients. With repair it rebuilds what
// is damaged from what is not, and checks again. Damage is not an error.
func (p *Pool) Check(ctx context.Context, repair bool) (CheckReport, error) {
	ctx, _, end := p.work.begin(ctx, "check", nil)
	defer end()
	first, err := p.inspect(ctx)
	if err != nil || !repair || len(first.findings.List) == 0 {
		return first.report(), err
	}
	// One repair can uncover the need for another: references are compared
	// only when both tables can be read.
	last := first
	for range 2 {
		if err := p.repair(ctx, last); err != nil {
			return first.report(), err
		}
		if last, err = p.inspect(ctx); err != nil {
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
	tree       *snapshot.Tree
	views      [3]*lsm.View
	references *backlog.View
	segments   map[allocator.Address]segment.Info
	counted    bool // the segments' live figures are exact unless Stale
	space      check.Space

	findings     check.Findings
	records      int64
	badSummaries []allocator.Address
}

func (i *inspection) report() CheckReport {
	return CheckReport{i.records, check.Total(i.space.Used), check.Total(i.space.Free), check.Total(i.space.Waiting), append([]Finding{}, i.findings.List...)}
}

// capture pins a checkpoint, and verifies what lies at fixed places or would
// not outlast the next one.
func (p *Pool) capture(i *inspection) error {
	defer p.mover.Exclude()()
	p.checkpoints.Lock()
	defer p.checkpoints.Unlock()
	before := p.currentLedger()
	if p.pending.Load() > 0 && p.media.Err() == nil {
		if err := p.checkpointLocked(checkpointPlan{}); err != nil {
			return err
		}
	}
	for _, part := range p.stored.all() {
		if err := part.Verify(); err != nil {
			i.findings.Addf(check.SpareCopy, "%v", err)
		}
	}
	for _, m := range p.layout.members {
		i.space.Usable = append(i.space.Usable, m.Usable())
		if m.device != nil && (!m.Intact(m.device) || m.ReadRing(m.device).Copies < 2) {
			i.findings.Addf(check.SpareCopy, "a copy of the label or the checkpoint record of %s is damaged", m.Name)
		}
	}
	i.tree = p.tree.Load()
	i.references = p.backlog.View(i.tree)
	for n, table := range p.tables() {
		i.views[n] = table.View()
	}

	p.writers.Lock() // keeps the log from taking a segment
	defer p.writers.Unlock()
	i.counted = !before.deletionsPending() && before.deletions == p.ledger.deletions
	held, rest := p.blobs.Census()
	i.space.Used, i.space.Free, i.space.Waiting = held, slices.Concat(rest.Free, rest.Spare), rest.Waiting
	for at, info := range p.segments.All() {
		i.segments[at], i.space.Used = info, append(i.space.Used, p.segments.Extent(at))
	}
	return nil
}

func (p *Pool) inspect(ctx context.Context) (*inspection, error) {
	i := &inspection{segments: map[allocator.Address]segment.Info{}}
	p.admin.Lock() // new space is listed before it is free
	err := p.capture(i)
	p.admin.Unlock()
	if err != nil {
		return i, err
	}
	defer i.references.Close()
	for n, lost := range []check.Kind{check.MapLost, check.BacklogLost, check.IndexLost} {
		defer i.views[n].Release()
		for _, damage := range i.views[n].Verify() {
			if damage.Lost {
				i.findings.Addf(lost, "%v", damage.Err)
			} else {
				i.findings.Addf(check.SpareCopy, "%v", damage.Err)
			}
		}
	}
	i.space.Verify(&i.findings)
	if i.findings.Has(check.MapLost, check.BacklogLost) {
		return i, p.inspectSegments(ctx, i)
	}
	i.records, err = check.References{Map: i.views[0], Backlog: i.references, Tree: i.tree, HoldsData: func(e allocator.Extent) bool {
		in := p.segments.Extent(e.Start)
		return i.segments[in.Start].State >= segment.Head && e.End <= in.End
	}}.Verify(ctx, &i.findings)
	if err != nil {
		return i, err
	}
	return i, p.inspectSegments(ctx, i)
}

// inspectSegments verifies that each summary lists its segment's live blocks,
// and that those add up to what the segment table says.
func (p *Pool) inspectSegments(ctx context.Context, i *inspection) error {
	for at, now := range p.segments.All() {
		info := i.segments[at]
		if err := ctx.Err(); err != nil {
			return err
		}
		if info.State < segment.Head || info.Salt != now.Salt {
			continue
		}
		summary, err := p.log.Summary(at)
		var blocks, bytes uint32
		listed, readable := true, true
		for b, err := range i.references.Blocks(p.segments.Extent(at)) {
			if readable = err == nil; b.Live {
				for len(summary) > 0 && summary[0].Address < b.Address {
					summary = summary[1:]
				}
				listed = listed && len(summary) > 0 && summary[0].Address == b.Address && summary[0].Length == b.Length
				blocks, bytes = blocks+1, bytes+uint32(b.Length)
			}
		}
		// What is left in a closed segment is unreadable, which scrub reports.
		if (err != nil || !listed) && info.Flags&segment.Closed == 0 && p.segments.Get(at).Salt == info.Salt {
			i.findings.Addf(check.SummaryLost, "the summary of the segment on %s is unreadable or lacks live blocks", p.media.Place(at))
			i.badSummaries = append(i.badSummaries, at)
		}
		if readable && i.counted && info.Flags&segment.Stale == 0 && (blocks != info.LiveBlocks || bytes != info.LiveBytes) {
			i.findings.Addf(check.Miscounted, "the segment on %s has %d live blocks, not %d", p.media.Place(at), blocks, info.LiveBlocks)
		}
	}
	return nil
}
