package migrate

import (
	"cmp"
	"iter"
	"slices"
	"sort"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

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

	// The records before rewritten have their new addresses, and portion has
	// those that the next checkpoint gives theirs.
	rewritten backlog.Position
	portion   backlog.Span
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

// spans yields, within a span, the records that the move has to rewrite.
func (s *source) spans(within backlog.Span) iter.Seq[backlog.Span] {
	return func(yield func(backlog.Span) bool) {
		give := func(e allocator.Extent) bool {
			span := backlog.SpanOf(e).Clip(within)
			return span.Empty() || yield(span)
		}
		if s.emptied() {
			give(s.extent)
			return
		}
		var e allocator.Extent
		for _, it := range s.items {
			if it.to.IsHole() {
				continue
			}
			if it.from.Address != e.End {
				if !give(e) {
					return
				}
				e.Start = it.from.Address
			}
			e.End = it.from.End()
		}
		give(e)
	}
}

func (s *source) itemPointers() []*item { return (&move{sources: []*source{s}}).inOrder() }
