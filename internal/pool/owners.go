package pool

import (
	"context"
	"iter"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/block"
	"dedupvol/snapshot"
)

const (
	// maxOpenOwners bounds the owners that wait to be joined with the next block.
	maxOpenOwners = 64 << 10
	// maxDamageOwners bounds the owners that a report lists.
	maxDamageOwners = 10000
)

// Owner says that a range of a volume or snapshot is stored in a range of a device.
type Owner struct {
	Device       string `json:"device"`
	DeviceOffset int64  `json:"device_offset"`
	StoredBytes  int64  `json:"stored_bytes"`
	Volume       string `json:"volume"`
	Snapshot     string `json:"snapshot"` // empty for the volume itself
	Offset       int64  `json:"offset"`
	Length       int64  `json:"length"`
}

// ownerQuery is the Backlog and the names of one instant.
type ownerQuery struct {
	view    *backlog.View
	names   map[snapshot.Version][2]string
	devices map[allocator.DeviceID]string
}

func (p *Pool) newOwnerQuery() (*ownerQuery, error) {
	p.checkpoints.Lock()
	defer p.checkpoints.Unlock()
	if p.pending.Load() > 0 {
		if err := p.checkpointLocked(checkpointPlan{}); err != nil {
			return nil, err
		}
	}
	q := &ownerQuery{p.backlog.View(p.tree.Load()), map[snapshot.Version][2]string{}, map[allocator.DeviceID]string{}}
	for _, m := range p.layout.members {
		q.devices[m.ID] = m.Name
	}
	p.writers.Lock()
	defer p.writers.Unlock()
	for version, image := range p.catalog.Images() {
		if q.names[version] = [2]string{image.Volume.Name}; image.IsSnapshot() {
			q.names[version] = [2]string{image.Volume.Name, image.Name}
		}
	}
	return q, nil
}

// stretch is blocks that follow each other on a device and in some versions.
type stretch struct {
	backlog.Owner
	end    allocator.Address
	blocks block.Offset
}

// stretchKey says what the block that continues a stretch must look like.
type stretchKey struct {
	line        snapshot.Line
	first, last snapshot.CP
	offset      block.Offset
	at          allocator.Address
}

func keyOf(o *backlog.Owner, blocks block.Offset, at allocator.Address) stretchKey {
	return stretchKey{o.Line, o.Versions[0], o.Versions[len(o.Versions)-1], o.Offset + blocks, at}
}

// owners yields who uses the blocks that start in from and end after notBefore.
func (q *ownerQuery) owners(ctx context.Context, from allocator.Extent, notBefore allocator.Address) iter.Seq2[Owner, error] {
	return func(yield func(Owner, error) bool) {
		var open []*stretch
		byNext := map[stretchKey]*stretch{}
		// finish gives out the stretches that end before an address.
		finish := func(before allocator.Address) bool {
			kept := open[:0]
			for _, s := range open {
				if s.end >= before {
					kept = append(kept, s)
					continue
				}
				if delete(byNext, keyOf(&s.Owner, s.blocks, s.end)); !q.give(s, yield) {
					return false
				}
			}
			open = kept
			return true
		}
		var at allocator.Address
		for o, err := range q.view.Owners(from) {
			if err == nil && o.Address != at {
				if at, err = o.Address, ctx.Err(); !finish(at) {
					return
				}
			}
			if err != nil {
				yield(Owner{}, err)
				return
			}
			end, key := at.Add(int64(o.Length)), keyOf(&o, 0, at)
			if end <= notBefore {
				continue
			}
			s := byNext[key]
			if delete(byNext, key); s == nil {
				if len(open) == maxOpenOwners && !finish(^allocator.Address(0)) {
					return
				}
				s = &stretch{Owner: o}
				open = append(open, s)
			}
			s.end, s.blocks = end, s.blocks+1
			byNext[keyOf(&s.Owner, s.blocks, end)] = s
		}
		finish(^allocator.Address(0))
	}
}

func (q *ownerQuery) give(s *stretch, yield func(Owner, error) bool) bool {
	for _, cp := range s.Versions {
		name, exists := q.names[snapshot.Version{Line: s.Line, CP: cp}]
		if exists && !yield(Owner{
			q.devices[s.Address.Device()], s.Address.Offset(), int64(s.end - s.Address), name[0], name[1], s.Offset.Bytes(), s.blocks.Bytes(),
		}, nil) {
			return false
		}
	}
	return true
}

// Owners yields who uses any byte of a range of a device, with adjacent blocks joined.
func (p *Pool) Owners(ctx context.Context, device string, r Range) iter.Seq2[Owner, error] {
	return func(yield func(Owner, error) bool) {
		l := p.currentLayout()
		var e allocator.Extent
		var q *ownerQuery
		m, err := l.find(device)
		if err == nil {
			e, err = r.on(m)
		}
		if err == nil {
			q, err = p.newOwnerQuery()
		}
		if err != nil {
			yield(Owner{}, err)
			return
		}
		defer q.view.Close()
		q.owners(ctx, allocator.Extent{Start: e.Start.Add(-min(r.Start, block.Size-1)), End: e.End}, e.Start)(yield)
	}
}

// damageIn lists the owners of the blocks that start in some ranges, and
// whether there are more than it lists.
func (p *Pool) damageIn(ctx context.Context, ranges []allocator.Extent) (owners []Owner, cut bool, err error) {
	owners = []Owner{}
	if len(ranges) == 0 {
		return owners, false, nil
	}
	q, err := p.newOwnerQuery()
	if err != nil {
		return owners, false, err
	}
	defer q.view.Close()
	for _, e := range ranges {
		for o, err := range q.owners(ctx, e, 0) {
			if err != nil || len(owners) == maxDamageOwners {
				return owners, err == nil, err
			}
			owners = append(owners, o)
		}
	}
	return owners, false, nil
}
