package migrate

import (
	"sync"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/dedup"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

type phase uint8

const (
	planning  phase = iota // hits are noted
	copying                // hits must be on planned blocks
	switching              // a checkpoint is rewriting a portion
	finished
)

// move is one batch of blocks on their way. It is a core.Move.
type move struct {
	mover *Mover

	// mu guards what writers consult: the phase, which sources there are, their
	// hits, and how far they are rewritten.
	mu        sync.Mutex
	phase     phase
	sources   []*source
	bySegment map[allocator.Address]*source

	survivors []segment.Entered
	index     dedup.Rewrite
	entered   bool // the segment table has the survivors
	last      bool // the portion is all that is left
}

func (m *Mover) newMove() *move {
	return &move{mover: m, bySegment: map[allocator.Address]*source{}, index: m.Index.NewRewrite()}
}

func (mv *move) sourceOf(at allocator.Address) *source {
	return mv.bySegment[mv.mover.Segments.Extent(at).Start]
}

func (mv *move) addSource(at allocator.Address, whole bool) *source {
	table := mv.mover.Segments
	s := &source{extent: table.Extent(at), info: table.Get(at), whole: whole}
	s.rewritten.Address = s.extent.Start
	mv.sources, mv.bySegment[s.extent.Start] = append(mv.sources, s), s
	return s
}

// end releases what the move holds. If its checkpoint has failed, the move stays
// registered so that addresses are still translated; the pool is read-only by then.
func (mv *move) end() {
	mv.index.Abandon()
	if mv.phase == switching {
		return
	}
	mv.mover.core.Dismiss(mv)
	for _, s := range mv.survivors {
		if !mv.entered {
			mv.mover.Log.Drop(s.Segment)
		}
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

// choosePortion picks the records for the next checkpoint: about so many, or all.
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
	view := mv.mover.core.View()
	defer view.Close()
	for _, s := range mv.sources {
		if !mv.last {
			s.portion.End = s.portion.Start
		}
		for span := range s.spans(s.portion) {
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
		mv.mover.Segments.Set(s.Segment, s.Info)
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
		m.Segments.Update(s.Segment, func(i *segment.Info) {
			if i.Touch(); mv.last {
				i.Flags &^= segment.Vacated
			}
		})
	}
	for _, s := range mv.sources {
		var left uint32
		for _, it := range s.items {
			if left += uint32(it.to.Length); len(mv.survivors) == 0 && !it.to.IsHole() {
				m.Segments.Update(it.to.Address, (*segment.Info).Touch) // it has gained owners
				if mv.last {
					m.Bad.Disown(it.from.Address)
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
		m.Segments.Update(s.extent.Start, func(i *segment.Info) {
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

// segments returns those that the move takes blocks from or points owners at.
func (mv *move) segments() (all []allocator.Extent) {
	for _, s := range mv.sources {
		all = append(all, s.extent)
		for _, it := range s.items {
			if to := mv.mover.Segments.Extent(it.to.Address); !it.to.IsHole() && to != all[len(all)-1] {
				all = append(all, to)
			}
		}
	}
	return all
}
