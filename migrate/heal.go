package migrate

import (
	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

// healOnce points every owner of a bad block at a good copy of the same content,
// where the pool has one, and returns how many blocks it healed. It goes by the
// last checkpoint.
func (m *Mover) healOnce(job *jobs.Job) (healed int, err error) {
	if err := job.BeginStep(); err != nil {
		return 0, err
	}
	defer job.EndStep()
	p := m.Stores
	mv, view := m.newMove(), m.core.View()
	defer mv.end()
	defer view.Close()
	plain, records := make([]byte, block.Size), 0
	var twins []allocator.Address
	for _, at := range p.Bad.Owned() {
		live := p.Segments.Get(at).State == segment.Fresh
		for b, err := range view.Blocks(allocator.Span(at, 1)) {
			if err != nil {
				return 0, err
			}
			live, records = b.Live, records+b.Records
		}
		if !live {
			p.Bad.Disown(at)
		} else if twin, ok := m.Index.Twin(at, m.Bad, plain); ok && int64(records)*recordBytes <= p.Accounts.MetadataRoom() {
			mv.choose(item{block.Ref{Address: at, Length: 1}, twin})
			twins = append(twins, twin.Address)
		}
	}
	if len(twins) == 0 {
		return 0, nil
	}
	mv.announce()
	if err := m.core.Commit(mv); err != nil {
		return 0, err
	}
	for _, it := range mv.inOrder() {
		p.Bad.Disown(it.from.Address)
	}
	for _, at := range twins {
		p.Segments.Update(at, func(i *segment.Info) { i.Touch() })
	}
	return len(twins), nil
}

// choose adds a block to a move that leaves the rest of its segment alone.
func (mv *move) choose(it item) {
	s := mv.sourceOf(it.from.Address)
	if s == nil {
		s = mv.addSource(it.from.Address, false)
	}
	s.items = append(s.items, it)
}

// announce stands in for the plan in a move of chosen blocks.
func (mv *move) announce() {
	for _, s := range mv.sources {
		s.sort()
	}
	mv.phase = copying
	mv.mover.core.Enlist(mv).Close()
}

// Heal gives the owners of bad blocks any good copy that has been written.
func (m *Mover) Heal(job *jobs.Job) (int, error) {
	if len(m.Bad.Owned()) == 0 {
		return 0, nil
	}
	if err := m.core.CatchUp(); err != nil {
		return 0, err
	}
	healed, err := m.healOnce(job)
	if healed > 0 {
		m.Accounts.Changed(1)
		m.Logger.Info("healed bad blocks from copies written since", "blocks", healed)
	}
	return healed, err
}
