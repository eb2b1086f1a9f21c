package mover

import (
	"cmp"
	"fmt"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

const (
	// MaxBlocks bounds the blocks of a move, and so its memory. One segment may exceed it.
	MaxBlocks = 32 << 10
	// MaxSegments bounds a move whose segments have few live blocks or none.
	MaxSegments = 1024
	// maxSurvivors is how many survivors one journal record can name.
	maxSurvivors = 128
	// MaxPortionRecords keeps a checkpoint that rewrites records to a tenth of a second.
	MaxPortionRecords = 128 << 10
	// RecordBytes is the most that rewriting a record takes in runs: two
	// copies of a map entry, and a Backlog row with its tombstone.
	RecordBytes = 64
)

// Plan is a move that is being given its blocks, by one call of TakeSegments,
// RouteSegments, TakeGroups or Redirect.
type Plan struct{ mv *move }

// Block is a block that moves without the rest of its segment.
type Block struct {
	From    block.Ref
	To      block.Ref // only for Redirect
	Records int       // about how many the Backlog has for it
}

// plan is step 1. It returns nil if the order has nothing to move.
func (m *Mover) plan(job *jobs.Job, o Order) (*move, error) {
	mv := &move{mover: m, env: m.env, job: job, to: o.To, bySegment: map[allocator.Address]*source{}, index: m.env.Index.NewRewrite()}
	if err := o.Choose(Plan{mv}); err != nil || mv.taken == 0 {
		mv.end()
		return nil, err
	}
	return mv, nil
}

// Reserved returns the segments that open moves take blocks from or point owners at.
func (p Plan) Reserved() (all []allocator.Extent) {
	for _, mv := range p.mv.mover.open {
		for _, s := range mv.sources {
			all = append(all, s.extent)
			for _, it := range s.items {
				if to := mv.env.Segments.Extent(it.to.Address); !it.to.IsHole() && to != all[len(all)-1] {
					all = append(all, to)
				}
			}
		}
	}
	return all
}

// TakeSegments plans to empty the first few of some sealed segments, as many as there is room for.
func (p Plan) TakeSegments(segments []allocator.Address) error {
	if len(segments) == 0 {
		return nil
	}
	mv := p.mv
	if err := mv.listLive(segments); err != nil {
		return err
	}
	if err := mv.takeSurvivors(mv.requests(mv.pack(inOrder(mv.sources...)))); err != nil {
		return err
	}
	var filled Packer
	mv.keep(slices.IndexFunc(mv.sources, func(s *source) bool {
		for _, it := range s.items {
			filled.Add(mv.env.Segments.SegmentBytes(), it.from.Length)
		}
		return filled.survivors > len(mv.survivors) || s.records > 0 && mv.mover.budget() <= 0
	}))
	if mv.taken, mv.loads = len(mv.sources), mv.pack(inOrder(mv.sources...)); mv.taken == 0 {
		return errNoRoom
	}
	return nil
}

// Cost returns how many survivors the plan fills, and how much of one the live blocks of
// each of its segments take.
func (p Plan) Cost() (survivors int, footprints []int64) {
	for _, s := range p.mv.sources {
		var bytes int64
		for _, it := range s.items {
			bytes += int64(it.from.Length)
		}
		footprints = append(footprints, segment.Footprint(int64(len(s.items)), bytes))
	}
	return len(p.mv.loads), footprints
}

// Decline gives the plan up, so that nothing moves.
func (p Plan) Decline() { p.mv.taken = 0 }

// TakeGroups plans to fill one survivor with each of n groups of blocks, in the order given.
// list is told how many a move may take, and returns those groups.
func (p Plan) TakeGroups(n int, list func(n int) ([][]Block, error)) error {
	mv := p.mv
	if mv.mover.budget() <= 0 {
		return errNoRoom
	}
	groups, err := list(min(n, maxSurvivors))
	if err != nil {
		return err
	}
	var requests []allocator.Request
	for _, group := range groups {
		requests = append(requests, mv.request(len(group), func(i int) allocator.Address { return group[i].From.Address }))
	}
	if err := mv.takeSurvivors(requests); err != nil || len(mv.survivors) == 0 {
		return cmp.Or(err, errNoRoom)
	}
	groups = groups[:len(mv.survivors)]
	mv.enlistBlocks(slices.Concat(groups...))
	mv.taken, mv.loads = len(groups), make([][]*item, len(groups))
	for i, group := range groups {
		for _, b := range group {
			mv.loads[i] = append(mv.loads[i], mv.sourceOf(b.From.Address).find(b.From.Address))
		}
	}
	return nil
}

// Redirect plans to point the owners of each block at To, which has the same content.
// Nothing is copied.
func (p Plan) Redirect(blocks []Block) {
	if p.mv.taken = len(blocks); len(blocks) > 0 {
		p.mv.enlistBlocks(blocks)
	}
}

// enlistBlocks gives the move single blocks. From then on writers consult the move.
func (mv *move) enlistBlocks(blocks []Block) {
	for _, b := range blocks {
		s := mv.sourceOf(b.From.Address)
		if s == nil {
			s = mv.addSource(b.From.Address, false)
		}
		s.items, s.records = append(s.items, item{b.From, b.To}), s.records+b.Records
	}
	for _, s := range mv.sources {
		s.sort()
	}
	mv.phase = copying
	mv.env.Core.Enlist(mv).Close()
}

// listLive gives the move the live blocks of some segments, and those that writers revive meanwhile.
func (mv *move) listLive(segments []allocator.Address) error {
	for _, at := range segments[:min(len(segments), MaxSegments)] {
		s := mv.addSource(at, true)
		if s.info.State != segment.Sealed {
			return fmt.Errorf("segment %v is not sealed", at)
		}
		s.hits = map[allocator.Address]uint16{}
	}
	view := mv.env.Core.Enlist(mv)
	defer view.Close()

	blocks, records := 0, 0
	for i, s := range mv.sources {
		if blocks >= MaxBlocks || records >= MaxPortionRecords && i > 1 {
			mv.keep(i)
			break
		}
		if err := s.list(view.WithContext(mv.job)); err != nil {
			return err
		}
		blocks, records = blocks+len(s.items), records+s.records
	}

	mv.mu.Lock()
	defer mv.mu.Unlock()
	mv.phase = copying
	for _, s := range mv.sources {
		var revived []item
		for at, length := range s.hits {
			if s.find(at) == nil {
				revived = append(revived, item{from: block.Ref{Address: at, Length: length}})
			}
		}
		if len(revived) > 0 {
			s.items = append(s.items, revived...)
			s.sort()
		}
	}
	return nil
}

// keep drops all sources but the first n. A negative n keeps all.
func (mv *move) keep(n int) {
	if n < 0 {
		return
	}
	mv.mu.Lock()
	defer mv.mu.Unlock()
	for _, s := range mv.sources[n:] {
		delete(mv.bySegment, s.extent.Start)
	}
	mv.sources = mv.sources[:n]
}

// Packer works out where one survivor ends and the next begins.
type Packer struct {
	survivors, blocks int
	bytes             int64
}

// Add places a block, and reports whether it begins a survivor.
func (p *Packer) Add(segmentBytes int64, length uint16) bool {
	begins := p.survivors == 0 || !segment.Fits(segmentBytes, p.blocks+1, p.bytes+int64(length))
	if begins {
		*p = Packer{survivors: p.survivors + 1}
	}
	p.blocks, p.bytes = p.blocks+1, p.bytes+int64(length)
	return begins
}

// pack cuts items into one load for each survivor.
func (mv *move) pack(items []*item) (loads [][]*item) {
	var p Packer
	start := 0
	for i, it := range items {
		if p.Add(mv.env.Segments.SegmentBytes(), it.from.Length) {
			loads, start = append(loads, nil), i
		}
		loads[len(loads)-1] = items[start : i+1]
	}
	return loads
}
