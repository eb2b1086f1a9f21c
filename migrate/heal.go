package migrate

import (
	"cmp"
	"context"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

// healBlocks is how many bad blocks one step looks at.
const healBlocks = 1024

// heal points every owner of some bad blocks at a good block of the same content, where
// the pool has one, and returns how many it healed. It sees the owners as of the last
// checkpoint.
func (m *Mover) heal(job *jobs.Job, bad []allocator.Address) (int, error) {
	if err := m.beginStep(job); err != nil {
		return 0, unlessNoRoom(err)
	}
	defer job.EndStep()
	mv := m.newMove()
	if err := mv.findTwins(job, bad); err != nil || len(mv.sources) == 0 {
		mv.end()
		return 0, err
	}
	mv.announce()
	if err := m.commit(job, mv); err != nil {
		return 0, unlessNoRoom(err)
	}
	return len(mv.inOrder()), nil
}

// findTwins adds to the move each bad block that has a twin, which is a good block of
// the same content. Bad blocks that nothing uses are marked as such.
func (mv *move) findTwins(ctx context.Context, bad []allocator.Address) error {
	m := mv.mover
	view := m.core.View()
	defer view.Close()
	var (
		summary []segment.Location
		of      allocator.Extent
	)
	plain := make([]byte, block.Size)
	for _, at := range bad {
		live, records := m.Segments.Get(at).State == segment.Fresh, 0
		for b, err := range view.WithContext(ctx).Blocks(allocator.Span(at, 1)) {
			if err != nil {
				return err
			}
			live, records = b.Live, b.Records
		}
		if !live {
			m.Bad.Disown(at)
			continue
		}
		if !of.Contains(at) {
			of = m.Segments.Extent(at)
			summary, _ = m.Log.Summary(of.Start) // a damaged page leaves the fingerprint unknown
		}
		if twin, ok := m.Index.Twin(at, summary, m.Bad, plain); ok && m.Bad.Has(at) {
			mv.choose(item{block.Ref{Address: at, Length: 1}, twin}, records)
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	return nil
}

// choose adds a block to a move that leaves the rest of its segment alone.
func (mv *move) choose(it item, records int) {
	s := mv.sourceOf(it.from.Address)
	if s == nil {
		s = mv.addSource(it.from.Address, false)
	}
	s.items, s.records = append(s.items, it), s.records+records
}

// announce takes the place of step 1, the plan, in a move whose blocks were added with
// choose. From then on writers consult the move.
func (mv *move) announce() {
	for _, s := range mv.sources {
		s.sort()
	}
	mv.phase = copying
	mv.mover.core.Enlist(mv).Close()
}

// Heal points the owners of each bad block at a good block of the same content, if the
// pool has one, and returns how many blocks it healed.
func (m *Mover) Heal(job *jobs.Job) (healed int, err error) {
	if m.Bad.Count() == 0 {
		return 0, nil
	}
	err = m.core.CatchUp()
	for bad := m.Bad.Owned(0, healBlocks); len(bad) > 0 && err == nil; bad = m.Bad.Owned(bad[len(bad)-1]+1, healBlocks) {
		var n int
		n, err = m.heal(job, bad)
		healed += n
	}
	if healed > 0 {
		err = cmp.Or(err, unlessNoRoom(m.settle(job)))
		m.Accounts.Changed(1)
		m.Logger.Info("healed bad blocks from copies written since", "blocks", healed)
	}
	return healed, err
}
