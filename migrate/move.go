package migrate

import (
	"cmp"
	"fmt"
	"slices"
	"sort"
	"sync"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/dedup"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/segment"
	"dedupvol/snapshot"
)

type phase uint8

const (
	planning phase = iota // hits are noted
	copying               // hits must be on planned blocks
	switched              // and are translated
	finished
)

// item is a block to move.
type item struct {
	from block.Ref // its Sum is known only in a move of chosen blocks
	to   block.Ref // a hole until it is copied, and if it is unreadable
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
	hits  map[allocator.Address]uint16
}

// find looks at no item's to, which the copy may be setting.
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

// move is one batch of blocks on their way. It is a core.Move.
type move struct {
	mover *Mover
	// mu guards what writers consult while the move is being planned.
	mu        sync.Mutex
	phase     phase
	sources   []*source
	bySegment map[allocator.Address]*source
	survivors []segment.Entered
	index     dedup.Rewrite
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
	mv.sources, mv.bySegment[s.extent.Start] = append(mv.sources, s), s
	return s
}

// end lets go of all that the move holds. After a switch it stays in force:
// the checkpoint has failed, and nothing is written again.
func (mv *move) end() {
	p := mv.mover.Stores
	mv.index.Abandon()
	if mv.phase == switched {
		return
	}
	mv.mover.core.Dismiss(mv)
	if mv.phase == finished {
		return
	}
	for _, s := range mv.survivors {
		p.Space.Free(p.Segments.Extent(s.Segment))
	}
}

// Admit reports whether a write may be deduplicated onto a block.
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

// Forward points refs at the new copies of their blocks.
func (mv *move) Forward(_ block.Offset, refs []block.Ref) {
	mv.mu.Lock()
	defer mv.mu.Unlock()
	if mv.phase != switched {
		return
	}
	for i := range refs {
		if s := mv.sourceOf(refs[i].Address); s != nil {
			if it := s.find(refs[i].Address); it != nil && !it.to.IsHole() {
				refs[i] = it.to
			}
		}
	}
}

// Survivors returns the segments that the journal must name before Switch:
// writes may point into them before the checkpoint is durable.
func (mv *move) Survivors() []segment.Entered { return mv.survivors }

// Switch begins step 3.
func (mv *move) Switch() {
	mv.phase = switched
	for _, s := range mv.survivors {
		mv.mover.Segments.Set(s.Segment, s.Info)
	}
}

// Rewrite is step 4. The frozen write stores have been flushed, and tree is
// the one that was frozen with them.
func (mv *move) Rewrite(tree *snapshot.Tree) error {
	p := mv.mover.Stores
	w := rewriter{p.Backlog.View(tree), p.Backlog.NewRewrite(), p.MapTable.NewBatch()}
	defer w.view.Close()
	defer w.backlog.Abandon()
	defer w.entries.Abandon()
	for _, s := range mv.sources {
		if err := w.rewrite(s); err != nil {
			return fmt.Errorf("relocating %s: %w", p.Media.Place(s.extent.Start), err)
		}
	}
	for _, apply := range []func() error{w.entries.Apply, w.backlog.Apply, mv.index.Apply} {
		if err := apply(); err != nil {
			return err
		}
	}
	mv.patchCache()
	return nil
}

// patchCache looks at every cached ref, so it first sifts them by a bitmap.
func (mv *move) patchCache() {
	const bits, granule = 1 << 16, 16
	var sieve [bits / 64]uint64
	bit := func(at allocator.Address) uint64 { return uint64(at>>granule) * 0x9e3779b97f4a7c15 >> 48 }
	moved := false
	for _, s := range mv.sources {
		for _, it := range s.items {
			b := bit(it.from.Address)
			sieve[b/64] |= 1 << (b % 64)
			moved = true
		}
	}
	if !moved {
		return
	}
	mv.mover.Map.Patch(func(refs *blockmap.Refs) {
		for i := range refs {
			if b := bit(refs[i].Address); sieve[b/64]&(1<<(b%64)) != 0 {
				mv.Forward(0, refs[i:i+1])
			}
		}
	})
}

// Finish ends the translation and returns the segments to free once earlier
// readers are done.
func (mv *move) Finish() (freed []allocator.Extent) {
	m := mv.mover
	mv.phase = finished
	table := m.Segments
	for _, s := range mv.sources {
		var left uint32
		for _, it := range s.items {
			left += uint32(it.to.Length)
		}
		m.BytesMoved.Add(uint64(left))
		if s.emptied() {
			table.Set(s.extent.Start, segment.Info{})
			freed = append(freed, s.extent)
			continue
		}
		table.Update(s.extent.Start, func(i *segment.Info) {
			i.DroppedBytes = min(i.DroppedBytes+left, i.LiveBytes)
			i.Touch()
			if i.Flags |= segment.Vacated; s.whole {
				i.Flags |= segment.Closed
			}
		})
	}
	m.SegmentsFreed.Add(uint64(len(freed)))
	return freed
}

type rewriter struct {
	view    *backlog.View
	backlog backlog.Rewrite
	entries *lsm.Batch
}

func (w rewriter) rewrite(s *source) error {
	if s.emptied() {
		w.backlog.Hide(s.extent)
		return w.rewriteRange(s, s.extent)
	}
	for i := 0; i < len(s.items); {
		e := allocator.Span(s.items[i].from.Address, 0)
		for ; i < len(s.items) && s.items[i].from.Address == e.End && !s.items[i].to.IsHole(); i++ {
			e.End = s.items[i].from.End()
		}
		if e.Bytes() == 0 {
			i++
			continue
		}
		if err := w.backlog.Delete(w.view, e); err != nil {
			return err
		}
		if err := w.rewriteRange(s, e); err != nil {
			return err
		}
	}
	return nil
}

// rewriteRange works on records, never on their expansion to versions. A block
// that was not copied is one that only zombies retain: its entries become
// holes, which no version can see.
func (w rewriter) rewriteRange(s *source, e allocator.Extent) error {
	var current item
	for r, err := range w.view.Records(e) {
		if err != nil {
			return err
		}
		if r.Address != current.from.Address {
			if it := s.find(r.Address); it != nil {
				current = *it
			} else if err := w.checkDead(r.Address); err != nil {
				return err
			} else {
				current = item{from: block.Ref{Address: r.Address}}
			}
		}
		if r.From != 0 {
			w.entries.Put(blockmap.Entry{Line: r.Line, Offset: r.Offset, From: r.From, Ref: current.to}.Record())
		}
		if !current.to.IsHole() {
			r.Address, r.Length = current.to.Address, current.to.Length
			w.backlog.Put(r)
		}
	}
	return nil
}

// checkDead is the last guard before a block's entries become holes.
func (w rewriter) checkDead(at allocator.Address) error {
	for _, err := range w.view.Owners(allocator.Span(at, 1)) {
		return cmp.Or(err, fmt.Errorf("block %v is live and was not copied", at))
	}
	return nil
}
