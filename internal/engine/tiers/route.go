package tiers

import (
	"context"
	"slices"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/heat"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/mover"
	"dedupvol/internal/store/segment"
)

// shift is a kind of move between tiers.
type shift struct {
	// tier returns where a block belongs, given where it is and how it is pinned.
	tier func(from allocator.Tier, pin catalog.Pin) allocator.Tier
	// heat is what the survivors on fast devices start with, so that they are not taken for cold.
	heat heat.Heat
	// urgent says that the move does not give way to clients.
	urgent bool
}

// move takes the first few of some segments through a shift, as one step. It returns how many
// it has dealt with, which is 0 if there is no room.
func (b *Balancer) move(job *jobs.Job, segments []allocator.Address, s shift) (taken int, err error) {
	to := mover.Destination{Keep: b.keep()}
	if !s.urgent {
		to.Serial, to.Pace = b.env.Jobs.Busy(), job.Pacer()
	}
	var plan routing
	var survivors []allocator.Address
	b.env.Tables.OfferMerges()
	// The routes come from the Backlog, which knows only what the last checkpoint did.
	if err := b.env.Core.CatchUp(); err != nil {
		return 0, err
	}
	done, err := b.env.Mover.Run(job, mover.Order{To: to, IfRoom: true, Choose: func(p mover.Plan) (err error) {
		if plan, err = b.route(job, segments, s); err == nil {
			err = p.RouteSegments(plan.sources, plan.routeOf)
		}
		if err == nil {
			survivors = p.Survivors()
		}
		return err
	}})
	if err != nil || done.Taken == 0 && len(plan.sources) > 0 {
		return 0, err
	}
	for _, at := range survivors {
		if b.tierOf(at) != allocator.SlowTier {
			b.env.Heat.Set(at, s.heat)
		}
	}
	for _, at := range plan.sources[:done.Taken] {
		b.Demoted.Add(plan.bytes[at].down)
		b.Promoted.Add(plan.bytes[at].up)
	}
	if job.Advance(done.Bytes); done.Taken < len(plan.sources) {
		return slices.Index(segments, plan.sources[done.Taken]), nil
	}
	return len(segments), nil
}

// routing is where the blocks of some segments are to go.
type routing struct {
	sources []allocator.Address
	table   *segment.Table
	routes  map[allocator.Address]mover.Route // by block
	// others has, by segment, the tier of a block that a write has revived since the last checkpoint.
	others map[allocator.Address]allocator.Tier
	bytes  map[allocator.Address]traffic // by segment
}

// traffic is how many bytes change their tier.
type traffic struct{ down, up int64 }

func (r *routing) routeOf(at allocator.Address) mover.Route {
	if route, known := r.routes[at]; known {
		return route
	}
	return mover.Route{Tier: r.others[r.table.Extent(at).Start]}
}

// route finds the routes of some segments' blocks. It leaves out the segments that can no
// longer move, and those in which live blocks would all stay in their tier.
func (b *Balancer) route(ctx context.Context, segments []allocator.Address, s shift) (routing, error) {
	r := routing{table: b.env.Segments, routes: map[allocator.Address]mover.Route{}, others: map[allocator.Address]allocator.Tier{}, bytes: map[allocator.Address]traffic{}}
	view, pins, fences := b.env.Core.View(), b.readPins(), b.env.Space.Fences()
	defer view.Close()
	for _, at := range segments {
		info, from := b.env.Segments.Get(at), b.tierOf(at)
		if !b.movable(at, info, fences) {
			continue
		}
		blocks, err := pins.blocksOf(view.WithContext(ctx), b.env.Segments.Extent(at))
		if err != nil {
			return r, err
		}
		var moved traffic
		var staying int64
		for _, block := range blocks {
			route := mover.Route{Tier: s.tier(from, block.pin)}
			if from != allocator.SlowTier { // a slow device is read in its own order
				route.Line, route.Offset = block.Line, block.Offset
			}
			switch r.routes[block.Address] = route; {
			case route.Tier > from:
				moved.down += int64(block.Length)
			case route.Tier < from:
				moved.up += int64(block.Length)
			default:
				staying += int64(block.Length)
			}
		}
		// Gathering pinned blocks out of a sparse segment wins fast room too.
		if moved != (traffic{}) || from != allocator.SlowTier && staying < b.env.Segments.SegmentBytes()/2 {
			r.sources, r.others[at], r.bytes[at] = append(r.sources, at), s.tier(from, catalog.Unpinned), moved
		}
	}
	return r, nil
}

// ownedBlock is a live block, with its first owner and what all its owners' pins come to.
type ownedBlock struct {
	backlog.Reference
	pin catalog.Pin
}

// blocksOf lists a segment's live blocks. One that the present content of a volume pinned to fast
// devices has is pinned there. One that only volumes pinned to slow devices have is pinned to those.
func (p pins) blocksOf(view *backlog.View, e allocator.Extent) (blocks []ownedBlock, err error) {
	for o, err := range view.Owners(e) {
		if err != nil {
			return nil, err
		}
		pin := p.of(o)
		if n := len(blocks); n == 0 || blocks[n-1].Address != o.Address {
			blocks = append(blocks, ownedBlock{o.Reference, pin})
		} else if last := &blocks[n-1]; last.pin != catalog.PinnedFast && pin != catalog.PinnedSlow {
			last.pin = pin
		}
	}
	return blocks, nil
}
