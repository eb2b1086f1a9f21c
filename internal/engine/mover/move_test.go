package mover

import (
	"math/rand/v2"
	"slices"
	"testing"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

const testSegmentBytes = 64 << 10

var firstSegment, secondSegment = allocator.At(1, testSegmentBytes), allocator.At(2, testSegmentBytes)

// bareMove returns a move that has only a segment table around it.
func bareMove() *move {
	m := New(Env{Segments: segment.NewTable(testSegmentBytes)}, 0)
	return &move{mover: m, env: m.env, bySegment: map[allocator.Address]*source{}}
}

func refIn(at allocator.Address, n int64) block.Ref {
	return block.Ref{Address: at.Add(100 * n), Length: 100}
}

func TestLoadsAreInOrderAndAsFullAsFits(t *testing.T) {
	fits := func(load []*item) bool {
		var bytes int64
		for _, it := range load {
			bytes += int64(it.from.Length)
		}
		return segment.Fits(testSegmentBytes, len(load), bytes)
	}
	for seed := range uint64(100) {
		random := rand.New(rand.NewPCG(seed, 0))
		items := make([]*item, random.IntN(3000))
		for i := range items {
			items[i] = &item{from: block.Ref{Length: uint16(1 + random.IntN(block.Size>>(seed%10)))}}
		}
		loads := bareMove().pack(items)
		if !slices.Equal(slices.Concat(loads...), items) {
			t.Fatalf("seed %d: the loads are not the items", seed)
		}
		for i, load := range loads {
			if !fits(load) || i+1 < len(loads) && fits(slices.Concat(load, loads[i+1][:1])) {
				t.Fatalf("seed %d: load %d, of %d blocks, is too full or not full", seed, i, len(load))
			}
		}
	}
}

func TestSpansCoverTheRecordsOfCopiedBlocksAndNoOthers(t *testing.T) {
	const blocks, offsets = 8, 3
	for seed := range uint64(500) {
		random := rand.New(rand.NewPCG(seed, 0))
		position := func(n int) backlog.Position {
			return backlog.Position{Address: refIn(firstSegment, int64(n/offsets)).Address, Offset: block.Offset(n % offsets)}
		}
		s := bareMove().addSource(firstSegment, seed%2 == 0)
		var copied [blocks]bool
		unreadable := false
		for n := range int64(blocks) {
			switch choice := random.IntN(8); {
			case choice == 0:
				s.items, unreadable = append(s.items, item{from: refIn(firstSegment, n)}), true
			case choice < 6:
				s.items, copied[n] = append(s.items, item{refIn(firstSegment, n), refIn(secondSegment, n)}), true
			}
		}
		start := random.IntN(blocks * offsets)
		end := start + random.IntN(blocks*offsets-start+1)
		spans := s.spans(backlog.Span{Start: position(start), End: position(end)})
		for n := range blocks * offsets {
			got := slices.ContainsFunc(spans, func(span backlog.Span) bool { return !position(n).Before(span.Start) && position(n).Before(span.End) })
			// A segment that will be freed gives up the records of its dead blocks too.
			if want := start <= n && n < end && (copied[n/offsets] || s.whole && !unreadable); got != want {
				t.Fatalf("seed %d: %v is in %v: %v", seed, position(n), spans, got)
			}
		}
	}
}

func TestWhichHitsAMoveAdmits(t *testing.T) {
	planned, dead := refIn(firstSegment, 0), refIn(firstSegment, 1)
	for name, c := range map[string]struct {
		phase           phase
		whole           bool
		ref             block.Ref
		admitted, noted bool
	}{
		"any while planning":    {planning, true, dead, true, true},
		"a planned block":       {copying, true, planned, true, false},
		"a dead block":          {copying, true, dead, false, false},
		"one while switching":   {switching, true, dead, false, false},
		"a segment that stays":  {copying, false, dead, true, false},
		"some other segment":    {copying, true, refIn(secondSegment, 1), true, false},
		"after the move's end":  {finished, true, dead, true, false},
		"another when planning": {planning, true, refIn(secondSegment, 1), true, false},
	} {
		mv := bareMove()
		s := mv.addSource(firstSegment, c.whole)
		mv.phase, s.items, s.hits = c.phase, []item{{from: planned}}, map[allocator.Address]uint16{}
		if got := mv.Admit(c.ref); got != c.admitted || (len(s.hits) > 0) != c.noted {
			t.Errorf("%s: admitted: %v; hits %v", name, got, s.hits)
		}
	}
}

func TestOnlyRewrittenRecordsAreForwarded(t *testing.T) {
	old := func(n int64) block.Ref { return refIn(firstSegment, n) }
	moved := func(n int64) block.Ref { return refIn(secondSegment, n) }
	mv := bareMove()
	s := mv.addSource(firstSegment, true)
	s.items = []item{{old(0), moved(0)}, {from: old(1)}, {old(2), moved(2)}, {old(3), moved(3)}}
	given := []block.Ref{old(2), old(2), old(0), old(1), old(3), {}}
	for name, c := range map[string]struct {
		phase     phase
		rewritten backlog.Position
		want      []block.Ref
	}{
		"none":              {copying, backlog.Position{Address: firstSegment}, given},
		"part of one block": {switching, backlog.Position{Address: old(2).Address, Offset: 11}, []block.Ref{moved(2), old(2), moved(0), old(1), old(3), {}}},
		"all":               {switching, backlog.Position{Address: s.extent.End}, []block.Ref{moved(2), moved(2), moved(0), old(1), moved(3), {}}},
		"finished":          {finished, backlog.Position{Address: s.extent.End}, given},
	} {
		got := slices.Clone(given)
		mv.phase, s.rewritten = c.phase, c.rewritten
		if mv.Forward(10, got); !slices.Equal(got, c.want) {
			t.Errorf("%s: %v, want %v", name, got, c.want)
		}
	}
}
