package mover

import (
	"cmp"
	"slices"
	"sort"
	"sync"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/dedup"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

type phase uint8

const (
	planning  phase = iota // deduplication hits are noted
	copying                // hits must be on planned blocks
	switching              // a checkpoint is rewriting a portion
	finished
)

// move is one batch of blocks on their way. It is a core.Move.
type move struct {
	mover *Mover
	env   *Env
	job   *jobs.Job // that began it; another may finish it
	to    Destination

	// mu guards what writers consult: the phase, which sources there are, their
	// hits, and how far they are rewritten.
	mu        sync.Mutex
	phase     phase
	sources   []*source
	bySegment map[allocator.Address]*source

	taken       int       // see Outcome
	loads       [][]*item // what goes into each survivor
	routed      bool      // each load may have blocks of every source, in any order
	copiedBytes int64
	survivors   []segment.Entered
	reserved    bool // the host has set the survivors' storage aside
	index       dedup.Rewrite
	entered     bool // the segment table has the survivors
	last        bool // the portion is all that is left
}

func (mv *move) sourceOf(at allocator.Address) *source {
	return mv.bySegment[mv.env.Segments.Extent(at).Start]
}

func (mv *move) addSource(at allocator.Address, whole bool) *source {
	s := mv.mover.newSource(at, whole)
	s.rewritten.Address = s.extent.Start
	mv.sources, mv.bySegment[s.extent.Start] = append(mv.sources, s), s
	return s
}

// end releases what the move holds. If its checkpoint has failed, the move stays
// registered so that addresses are still translated; the pool is read-only by then.
func (mv *move) end() {
	if mv == nil {
		return
	}
	mv.index.Abandon()
	if mv.phase == switching {
		return
	}
	mv.env.Core.Dismiss(mv)
	for _, s := range mv.Survivors() {
		mv.env.Log.Drop(s.Segment)
	}
}

// Admit implements core.Move.
func (mv *move) Admit(ref block.Ref) bool {
	mv.mu.Lock()
	defer mv.mu.Unlock()
	switch s := mv.sourceOf(ref.Address); {
	case s == nil || !s.whole || mv.phase == finished:
	case mv.phase == planning:
		s.hits[ref.Address] = ref.Length
	default:
		return s.find(ref.Address) != nil
	}
	return true
}

// Forward implements core.Move.
func (mv *move) Forward(first block.Offset, refs []block.Ref) {
	mv.mu.Lock()
	defer mv.mu.Unlock()
	if mv.phase == finished {
		return
	}
	for i, ref := range refs {
		position := backlog.Position{Address: ref.Address, Offset: first + block.Offset(i)}
		if s := mv.sourceOf(ref.Address); s != nil && position.Before(s.rewritten) {
			if it := s.find(ref.Address); it != nil && !it.to.IsHole() {
				refs[i] = it.to
			}
		}
	}
}

// choosePortion picks the records that the next checkpoint rewrites: all that are left,
// or about budget of them.
func (mv *move) choosePortion(budget int) error {
	records := 0
	for _, s := range mv.sources {
		records += s.records
		s.portion = backlog.Span{Start: s.rewritten, End: backlog.Position{Address: s.extent.End}}
	}
	if mv.last = true; !mv.entered && records <= max(budget, 0) {
		return nil
	}
	if budget <= 0 {
		return errNoRoom
	}
	view := mv.env.Core.View()
	defer view.Close()
	for _, s := range mv.sources {
		if !mv.last {
			s.portion.End = s.portion.Start
		}
		for _, span := range s.spans(s.portion) {
			end, rows, err := view.Measure(span, budget)
			if err != nil {
				return err
			}
			if budget -= rows; end != span.End {
				s.portion.End, mv.last = end, false
				break
			}
		}
	}
	return nil
}

// Survivors implements core.Move.
func (mv *move) Survivors() []segment.Entered {
	if mv.entered {
		return nil
	}
	return mv.survivors
}

// Switch begins step 3.
func (mv *move) Switch() {
	mv.mu.Lock()
	defer mv.mu.Unlock()
	for _, s := range mv.Survivors() {
		// Until the move is finished, the index lists the old copies.
		s.Info.Flags |= segment.Vacated
		mv.env.Segments.Set(s.Segment, s.Info)
	}
	for _, s := range mv.sources {
		s.rewritten = s.portion.End
	}
	if !mv.entered && !mv.last {
		mv.mover.SplitMoves.Add(1)
	}
	mv.phase, mv.entered = switching, true
}

// Finish ends a portion. After the last, it ends the translation and returns the
// emptied segments.
func (mv *move) Finish() (emptied []allocator.Address) {
	mv.mu.Lock()
	defer mv.mu.Unlock()
	m := mv.mover
	if mv.phase = copying; mv.last {
		mv.phase = finished
	}
	for _, s := range mv.survivors {
		m.env.Segments.Update(s.Segment, func(i *segment.Info) {
			if i.Touch(); mv.last {
				i.Flags &^= segment.Vacated
			}
		})
	}
	for _, s := range mv.sources {
		var left uint32
		for _, it := range s.items {
			if left += uint32(it.to.Length); len(mv.survivors) == 0 && !it.to.IsHole() {
				m.env.Segments.Update(it.to.Address, (*segment.Info).Touch) // it has gained owners
				if mv.last {
					m.env.Bad.Disown(it.from.Address)
				}
			}
		}
		if mv.last {
			m.BytesMoved.Add(uint64(left))
		}
		if mv.last && s.emptied() {
			emptied = append(emptied, s.extent.Start)
			continue
		}
		m.env.Segments.Update(s.extent.Start, func(i *segment.Info) {
			if i.Drop(left); mv.last {
				i.Flags |= segment.Vacated
			}
			if mv.last && s.whole {
				i.Flags |= segment.Closed | segment.Unreadable
			}
		})
	}
	m.SegmentsFreed.Add(uint64(len(emptied)))
	return emptied
}

// source is a segment that a move takes blocks from.
type source struct {
	extent  allocator.Extent
	info    segment.Info
	items   []item // by address
	records int
	// whole says that items is all that lives in the segment, so that it
	// can be freed if they all arrive.
	whole bool
	hits  map[allocator.Address]uint16 // the lengths of the blocks that writes shared during the plan

	// The records before rewritten have their new addresses, and portion has
	// those that the next checkpoint gives theirs.
	rewritten backlog.Position
	portion   backlog.Span

	// In a routed move, all verifiers share one reading of the summary.
	summary     []segment.Location
	readSummary sync.Once
}

func (m *Mover) newSource(at allocator.Address, whole bool) *source {
	return &source{extent: m.env.Segments.Extent(at), info: m.env.Segments.Get(at), whole: whole}
}

// item is a block to move.
type item struct {
	from block.Ref // its Sum is known only in a move of chosen blocks
	to   block.Ref // a hole until it is copied, and if it is unreadable
}

// find returns the item at an address, or nil. It reads only from, since the copy may be
// setting to at the same time.
func (s *source) find(at allocator.Address) *item {
	i := sort.Search(len(s.items), func(i int) bool { return s.items[i].from.Address >= at })
	if i == len(s.items) || s.items[i].from.Address != at {
		return nil
	}
	return &s.items[i]
}

func (s *source) sort() {
	slices.SortFunc(s.items, func(a, b item) int { return cmp.Compare(a.from.Address, b.from.Address) })
}

func (s *source) emptied() bool {
	return s.whole && !slices.ContainsFunc(s.items, func(it item) bool { return it.to.IsHole() })
}

// list finds the segment's live blocks.
func (s *source) list(view *backlog.View) error {
	s.items = make([]item, 0, s.info.LiveBlocks)
	for b, err := range view.Blocks(s.extent) {
		if err != nil {
			return err
		}
		if s.records += b.Records; b.Live {
			s.items = append(s.items, item{from: block.Ref{Address: b.Address, Length: b.Length}})
		}
	}
	return nil
}

// spans returns, within a span, the records that the move has to rewrite.
func (s *source) spans(within backlog.Span) (spans []backlog.Span) {
	extents := []allocator.Extent{s.extent}
	if !s.emptied() {
		extents = nil
		for _, it := range s.items {
			if !it.to.IsHole() {
				extents = append(extents, allocator.Extent{Start: it.from.Address, End: it.from.End()})
			}
		}
	}
	for _, e := range allocator.Join(extents) {
		if span := backlog.SpanOf(e).Clip(within); !span.Empty() {
			spans = append(spans, span)
		}
	}
	return spans
}

// inOrder returns the items of some sources.
func inOrder(sources ...*source) (items []*item) {
	for _, s := range sources {
		for i := range s.items {
			items = append(items, &s.items[i])
		}
	}
	return items
}
