package mover

import (
	"cmp"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/snapshot"
)

// In a pool of both classes a move leaves blocks in their tier, unless its policy routes them.

// Route says where a block is to go, and its place among the others that go there.
type Route struct {
	Tier   allocator.Tier
	Line   snapshot.Line
	Offset block.Offset
}

// RouteSegments is TakeSegments for blocks that are to change their tier or their order. Blocks
// with equal routes keep their order. A block that changes its tier gets the new one or stays.
func (p Plan) RouteSegments(segments []allocator.Address, route func(allocator.Address) Route) error {
	mv := p.mv
	if len(segments) == 0 {
		return nil
	}
	if err := mv.listLive(segments); err != nil {
		return err
	}
	for n := len(mv.sources); n > 0 && mv.mover.budget() > 0; n /= 2 {
		mv.keep(n)
		loads, requests := mv.packRouted(route)
		if err := mv.takeSurvivors(requests); err != nil {
			return err
		}
		if len(mv.survivors) == len(loads) {
			mv.taken, mv.loads, mv.routed = n, loads, true
			return nil
		}
		for _, s := range mv.survivors {
			mv.env.Log.Drop(s.Segment)
		}
		mv.survivors = nil
	}
	return errNoRoom
}

// packRouted cuts the move's blocks into loads, and says where each is to lie.
func (mv *move) packRouted(route func(allocator.Address) Route) (loads [][]*item, requests []allocator.Request) {
	type routed struct {
		Route
		*item
	}
	var all []routed
	for _, it := range inOrder(mv.sources...) {
		all = append(all, routed{route(it.from.Address), it})
	}
	slices.SortStableFunc(all, func(a, b routed) int { return cmp.Or(cmp.Compare(a.Line, b.Line), cmp.Compare(a.Offset, b.Offset)) })
	var byTier [allocator.SlowTier + 1][]*item
	for _, r := range all {
		byTier[r.Tier] = append(byTier[r.Tier], r.item)
	}
	for tier, items := range byTier {
		for _, load := range mv.pack(items) {
			r := mv.request(len(load), func(i int) allocator.Address { return load[i].from.Address })
			r.Tier, r.Strict = allocator.Tier(tier), r.Tier != allocator.Tier(tier)
			loads, requests = append(loads, load), append(requests, r)
		}
	}
	return loads, requests
}

// request says where a survivor of n blocks is to lie: in the tier that most of them are in.
func (mv *move) request(n int, address func(i int) allocator.Address) allocator.Request {
	r := allocator.Request{Keep: max(mv.to.Keep, 1), Least: mv.to.Copies, First: mv.to.Devices}
	classes := mv.env.Space.Spread().Classes
	if !classes.Mixed() {
		return r
	}
	var blocks [allocator.SlowTier + 1]int
	var last allocator.Extent
	var tier allocator.Tier
	for i := range n {
		if at := address(i); !last.Contains(at) {
			last, tier = mv.env.Segments.Extent(at), mv.mover.TierOf(at, classes)
		}
		if blocks[tier]++; blocks[tier] > blocks[r.Tier] {
			r.Tier = tier
		}
	}
	return r
}

// requests says where some loads are to lie.
func (mv *move) requests(loads [][]*item) (requests []allocator.Request) {
	for _, load := range loads {
		requests = append(requests, mv.request(len(load), func(i int) allocator.Address { return load[i].from.Address }))
	}
	return requests
}

// TierOf returns the tier of the segment that an address lies in. A copy on a device that is out
// or being drained counts by that device's class, so that a rebuild keeps data in its tier.
func (m *Mover) TierOf(at allocator.Address, classes allocator.Classes) allocator.Tier {
	info := m.env.Segments.Get(at)
	return classes.TierOf(info.Strength(at, m.env.Media.IsFast), info.Strength(at, nil))
}

// Survivors returns the segments that a plan will fill.
func (p Plan) Survivors() (segments []allocator.Address) {
	for _, s := range p.mv.survivors[:len(p.mv.loads)] {
		segments = append(segments, s.Segment)
	}
	return segments
}
