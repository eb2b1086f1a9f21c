package pool

import (
	"cmp"
	"context"
	"slices"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

// cheapSurveyRecords is the largest Backlog that Refresh goes through.
const cheapSurveyRecords = 4 << 20

// ledger counts events, so that a survey can tell what it has covered.
type ledger struct {
	changes, surveyedChanges     uint64 // of any kind
	deletions, surveyedDeletions uint64 // of versions, which leave no To records
	moves                        uint64
}

func (l ledger) exact() bool { return l.changes == l.surveyedChanges }

func (l ledger) deletionsPending() bool { return l.deletions != l.surveyedDeletions }

func (l ledger) encode(w *wire.Writer) {
	w.Bool(!l.exact())
	w.Bool(l.deletionsPending())
}

func (l *ledger) decode(r *wire.Reader) {
	l.changes, l.deletions = wire.Get[uint64](r), wire.Get[uint64](r)
	if r.Format < wire.Format2 {
		l.changes = 1 // it has fewer figures
	}
}

func (p *Pool) currentLedger() ledger {
	p.writers.Lock()
	defer p.writers.Unlock()
	return p.ledger
}

// survey goes through the Backlog, a segment at a time, to count what lives in
// each segment and what only one version sees. It returns how many of the
// Backlog's records are still needed.
func (p *Pool) survey(ctx context.Context) (records int, err error) {
	before := p.currentLedger()
	if err := p.catchUp(); err != nil {
		return 0, err
	}
	exclusive := map[snapshot.Version]int64{}
	families, used := p.families(), map[backlog.Family]int64{}
	familyOf := func(line snapshot.Line) backlog.Family { return families[line] }
	note := func(b backlog.Block) {
		used[b.Family] += int64(b.Length)
		if records += b.Records; b.Live && !b.Shared {
			exclusive[b.Only] += int64(b.Length)
		}
	}
	for at, info := range p.segments.All() {
		if ctx.Err() != nil {
			return 0, ctx.Err()
		}
		if info.State != segment.Fresh {
			_, countErr := p.mover.Count(at, familyOf, note)
			err = cmp.Or(err, countErr)
		}
	}
	if err != nil {
		return 0, err
	}
	p.writers.Lock()
	defer p.writers.Unlock()
	p.ledger.surveyedDeletions = max(p.ledger.surveyedDeletions, before.deletions)
	// Blocks that moved meanwhile may have been missed.
	if p.ledger.moves == before.moves && before.changes >= p.ledger.surveyedChanges {
		p.ledger.surveyedChanges = before.changes
		for version, image := range p.catalog.Images() {
			image.ExclusiveBytes = exclusive[version]
			image.Volume.UsedBytes = used[families[version.Line]]
		}
	}
	p.pending.Add(1) // so that the figures are stored
	return records, nil
}

// surveyAndPurge is a survey, followed by merging the tables whole if much of
// them is dead.
func (p *Pool) surveyAndPurge(ctx context.Context) error {
	if p.currentLedger().exact() && p.segments.Usage(0).Stale == 0 {
		return nil
	}
	records, err := p.survey(ctx)
	if err != nil {
		return err
	}
	if stored := p.backlogTable.Stats().Records; stored > 2*records {
		err = p.compact(ctx, nil)
	}
	return cmp.Or(err, p.catchUp())
}

// Refresh brings lagging space figures up to date, if the pool is small enough
// for that to take a moment and nobody is using it.
func (p *Pool) Refresh(ctx context.Context) error {
	ctx, _, end := p.work.begin(ctx, "", nil)
	defer end()
	if p.currentLedger().exact() || p.media.Err() != nil || p.work.busy.Load() ||
		p.backlogTable.Stats().Records+int(p.pending.Load()) > cheapSurveyRecords {
		return nil
	}
	if _, err := p.survey(ctx); err != nil {
		p.logger.Warn("the space figures stay as they were", "cause", err)
	}
	return ctx.Err()
}

// families says which volume each line with a version belongs to.
func (p *Pool) families() map[snapshot.Line]backlog.Family {
	p.writers.Lock()
	defer p.writers.Unlock()
	families := map[snapshot.Line]backlog.Family{}
	for version, image := range p.catalog.Images() {
		families[version.Line] = backlog.Family(image.Volume.Version.Line)
	}
	return families
}

// WouldFree returns the stored bytes that deleting some snapshots would free.
func (p *Pool) WouldFree(ctx context.Context, exports []string) (bytes int64, err error) {
	doomed := map[snapshot.Version]bool{}
	for _, export := range exports {
		d, err := p.OpenDisk(export)
		if err != nil {
			return 0, err
		}
		doomed[d.ancestry[0]] = true
		_ = d.Close() // fails only for a staged volume
	}
	q, err := p.newOwnerQuery()
	if err != nil {
		return 0, err
	}
	defer q.view.Close()
	var last backlog.Reference
	kept := false
	for o, err := range q.view.WithContext(ctx).Owners(allocator.Extent{End: ^allocator.Address(0)}) {
		if err != nil {
			return 0, err
		}
		if o.Address != last.Address {
			last, kept, bytes = o.Reference, false, bytes+int64(o.Length)
		}
		if !kept && slices.ContainsFunc(o.Versions, func(cp snapshot.CP) bool { return !doomed[snapshot.Version{Line: o.Line, CP: cp}] }) {
			kept, bytes = true, bytes-int64(o.Length)
		}
	}
	return bytes, nil
}
