package migrate

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

const (
	// maxMoveBlocks bounds a move's memory. One segment may exceed it.
	maxMoveBlocks = 32 << 10
	// maxMoveSegments bounds a move of dead segments.
	maxMoveSegments = 1024
	// maxSurvivors is how many one journal record can name.
	maxSurvivors = 128
	// maxPortionRecords keeps a checkpoint that rewrites records to a tenth of a second.
	maxPortionRecords = 128 << 10
	// recordBytes is the most that rewriting a record takes in runs: two
	// copies of a map entry, and a Backlog row with its tombstone.
	recordBytes = 64
)

var errNoRoom = fmt.Errorf("no room to relocate to: %w", syscall.ENOSPC)

// unlessNoRoom is for work that does what it can. A move that has found no room has
// ended, and both copies of its blocks are valid.
func unlessNoRoom(err error) error {
	if errors.Is(err, errNoRoom) {
		return nil
	}
	return err
}

// placement says where a move may write, and how it gives way to clients.
type placement struct {
	// Devices accepts the devices for the first copy of a survivor. Nil accepts all.
	Devices func(allocator.DeviceID) bool
	// Copies is the fewest that a survivor may get, or 0 for what new data does.
	Copies int
	// Keep is how many available segments must be left.
	Keep int
	// Pace, if set, is called between small pieces of the copy, and may sleep.
	Pace func()
	// Serial fills one survivor at a time.
	Serial bool
	// Mark has the flags that survivors get. With Recompressed, blocks are
	// packed again on the way.
	Mark segment.Flags
}

// keep always leaves the log a segment, since a move has to be journalled.
func (p placement) keep() int { return max(p.Keep, 1) }

// outcome is what a move did.
type outcome struct {
	sources int   // segments dealt with
	bytes   int64 // copied
}

// relocate empties the first few of some sealed segments, as many as there is
// room for. accept, if set, may turn the plan down. It is called inside a step,
// and may leave the move open.
func (m *Mover) relocate(job *jobs.Job, segments []allocator.Address, to placement, accept func(mv *move, survivors int) bool) (outcome, error) {
	mv, loads, err := m.prepare(job, segments, to)
	if err != nil {
		return outcome{}, err
	}
	if accept != nil && !accept(mv, len(loads)) {
		mv.end()
		return outcome{}, nil
	}
	bytes, err := mv.copy(job, loads, to)
	if err != nil {
		mv.end()
		return outcome{}, err
	}
	if err := m.commit(job, mv); err != nil {
		return outcome{}, err
	}
	return outcome{len(mv.sources), bytes}, nil
}

// prepare plans a move and takes its survivors. It returns what goes into each.
func (m *Mover) prepare(job *jobs.Job, segments []allocator.Address, to placement) (mv *move, loads [][]*item, err error) {
	mv = m.newMove()
	if err = mv.plan(job, segments); err == nil {
		err = mv.takeSurvivors(job, len(mv.pack(mv.inOrder())), to)
	}
	if err == nil {
		var packer packer
		mv.keep(slices.IndexFunc(mv.sources, func(s *source) bool {
			for _, it := range s.items {
				packer.add(m.Segments.SegmentBytes(), it.from.Length)
			}
			return packer.survivors > len(mv.survivors) || s.records > 0 && m.budget() <= 0
		}))
	}
	if err == nil && len(mv.sources) == 0 {
		err = errNoRoom
	}
	if err != nil {
		mv.end()
		return nil, nil, err
	}
	return mv, mv.pack(mv.inOrder()), nil
}

// plan is step 1.
func (mv *move) plan(ctx context.Context, segments []allocator.Address) error {
	for _, at := range segments[:min(len(segments), maxMoveSegments)] {
		s := mv.addSource(at, true)
		if s.info.State != segment.Sealed {
			return fmt.Errorf("segment %v is not sealed", at)
		}
		s.hits = map[allocator.Address]uint16{}
	}
	view := mv.mover.core.Enlist(mv)
	defer view.Close()

	blocks, records := 0, 0
	for i, s := range mv.sources {
		if blocks >= maxMoveBlocks || records >= maxPortionRecords && i > 1 {
			mv.keep(i)
			break
		}
		if err := s.list(view.WithContext(ctx)); err != nil {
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

func (mv *move) inOrder() (items []*item) {
	for _, s := range mv.sources {
		for i := range s.items {
			items = append(items, &s.items[i])
		}
	}
	return items
}

// packer works out where one survivor ends and the next begins.
type packer struct {
	survivors, blocks int
	bytes             int64
}

// add reports whether the block begins a survivor.
func (p *packer) add(segmentBytes int64, length uint16) bool {
	begins := p.survivors == 0 || !segment.Fits(segmentBytes, p.blocks+1, p.bytes+int64(length))
	if begins {
		*p = packer{survivors: p.survivors + 1}
	}
	p.blocks, p.bytes = p.blocks+1, p.bytes+int64(length)
	return begins
}

// pack cuts items into one load for each survivor.
func (mv *move) pack(items []*item) (loads [][]*item) {
	var p packer
	start := 0
	for i, it := range items {
		if p.add(mv.mover.Segments.SegmentBytes(), it.from.Length) {
			loads, start = append(loads, nil), i
		}
		loads[len(loads)-1] = items[start : i+1]
	}
	return loads
}
