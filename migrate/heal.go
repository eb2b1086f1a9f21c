package migrate

import (
	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

// Twin looks for another copy of a bad block's content. If it finds one that
// proves right, it leaves the content in plain. No segment may be freed meanwhile.
func (m *Mover) Twin(bad allocator.Address, plain []byte) (twin block.Ref, ok bool) {
	p := &m.pool
	v := m.newVerifier(nil)
	defer v.close()
	fingerprint := v.fingerprint(&source{extent: p.Log.Table.Extent(bad)}, bad)
	if fingerprint == (block.Fingerprint{}) {
		return twin, false
	}
	search := p.Index.NewSearch(func(l *segment.Location) bool {
		stored := v.buffer[:l.Length]
		return l.Address != bad && !p.Bad.Has(l.Address) && p.Log.ReadAt(stored, l.Address) == nil &&
			block.Unpack(plain, stored) == nil && v.hasher.Fingerprint(plain[:block.Size]) == fingerprint
	})
	defer search.Close()
	var found segment.Location
	if !search.Find(&fingerprint, &found) {
		return twin, false
	}
	return block.Ref{Address: found.Address, Sum: block.Sum(plain[:block.Size]), Length: found.Length}, true
}

// Heal points every owner of a bad block at a good copy of the same content,
// where the pool has one, and returns how many blocks it healed. It goes by the
// last checkpoint.
func (m *Mover) Heal() (healed int, err error) {
	defer m.Exclude()()
	p := &m.pool
	mv, view := m.newMove(), m.view()
	defer mv.end()
	defer view.Close()
	plain, records := make([]byte, block.Size), 0
	var twins []allocator.Address
	for _, at := range p.Bad.Owned() {
		live := p.Log.Table.Get(at).State == segment.Fresh
		for b, err := range view.Blocks(allocator.Span(at, 1)) {
			if err != nil {
				return 0, err
			}
			live, records = b.Live, records+b.Records
		}
		if !live {
			p.Bad.Disown(at)
		} else if twin, ok := m.Twin(at, plain); ok && int64(records)*recordBytes <= p.MetadataRoom() {
			mv.choose(item{block.Ref{Address: at, Length: 1}, twin})
			twins = append(twins, twin.Address)
		}
	}
	if len(twins) == 0 {
		return 0, nil
	}
	mv.announce()
	if err := p.Commit(mv); err != nil {
		return 0, err
	}
	for _, it := range mv.inOrder() {
		p.Bad.Disown(it.from.Address)
	}
	for _, at := range twins {
		p.Log.Table.Update(at, func(i *segment.Info) { i.Flags |= segment.Stale })
	}
	return len(twins), nil
}

// choose adds a block to a move that leaves the rest of its segment alone.
func (mv *Move) choose(it item) {
	s := mv.sourceOf(it.from.Address)
	if s == nil {
		s = mv.addSource(it.from.Address, false)
	}
	s.items = append(s.items, it)
}

// announce stands in for the plan in a move of chosen blocks.
func (mv *Move) announce() {
	for _, s := range mv.sources {
		s.sort()
	}
	p := &mv.mover.pool
	p.Writers.Lock()
	defer p.Writers.Unlock()
	mv.phase, mv.mover.move = copying, mv
}
