package allocator

import (
	"math/rand/v2"
	"slices"
	"testing"
)

const classSegment = 64 << 10

// mixedAllocator has devices of so many segments, numbered from 1 with the fast ones first.
func mixedAllocator(copies int, fast, slow []int64) *Allocator {
	a, spread := New(classSegment), Spread{Least: copies, Wanted: copies, Devices: len(fast) + len(slow)}
	for i, segments := range slices.Concat(fast, slow) {
		id := DeviceID(i + 1)
		if a.Free(Span(At(id, 0), segments*classSegment)); i < len(fast) {
			spread.Classes.Fast = append(spread.Classes.Fast, id)
		} else {
			spread.Classes.Slow = append(spread.Classes.Slow, id)
		}
	}
	a.SetSpread(spread)
	return a
}

func TestEachTierGetsItsShareOfFastCopies(t *testing.T) {
	for _, c := range []struct {
		copies, fast, slow int
		want               [3]int // by tier
	}{{1, 1, 2, [3]int{1, 1, 0}}, {2, 2, 4, [3]int{2, 1, 0}}, {2, 1, 4, [3]int{1, 1, 0}}, {2, 2, 1, [3]int{2, 1, 1}}, {3, 2, 2, [3]int{2, 1, 1}}} {
		a := mixedAllocator(c.copies, slices.Repeat([]int64{20}, c.fast), slices.Repeat([]int64{100}, c.slow))
		for tier, want := range c.want {
			taken := a.TakeCopies(Request{Tier: Tier(tier), Strict: true})
			if len(taken) != c.copies || countOn(taken, a.spread.Classes.IsFast) != want {
				t.Errorf("%+v, tier %d: took %v", c, tier, taken)
			}
		}
	}
}

func TestDataSpillsBeforeItTakesTheFastRoomOfMetadata(t *testing.T) {
	a := mixedAllocator(2, []int64{10, 10}, []int64{100, 100})
	a.SetReserve(4 * classSegment)
	classes := a.spread.Classes
	for n := range 8 {
		if taken := a.TakeCopies(Request{}); len(taken) != 2 || (countOn(taken, classes.IsFast) == 2) != (n < 6) {
			t.Fatalf("segment %d went to %v", n, taken)
		}
	}
	if taken := a.TakeCopies(Request{Tier: SplitTier, Strict: true}); taken != nil {
		t.Errorf("a strict request took %v", taken)
	}
	e, _ := a.TakeMetadataWithSpare(PageBytes, 3, true)
	if len(e) != 3 || !classes.IsFast(e[0].Start.Device()) || !classes.IsFast(e[1].Start.Device()) || !classes.IsSlow(e[2].Start.Device()) {
		t.Errorf("metadata went to %v", e)
	}
}

// The reserves count on each segment costing one of those that are available.
func TestClassesCostANearlyFullPoolNothing(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		sizes := func() []int64 {
			return []int64{1 + random.Int64N(60), 1 + random.Int64N(60), 1 + random.Int64N(60)}[:1+random.IntN(3)]
		}
		fast, slow := sizes(), sizes()
		a := mixedAllocator(1+random.IntN(min(MaxCopies, len(fast)+len(slow))), fast, slow)
		const plenty = 10
		a.SetPlenty(plenty)
		for before := a.Available(); before > 0; before = a.Available() {
			if taken := a.TakeCopies(Request{Tier: Tier(random.IntN(3))}); taken == nil || a.Available() < min(plenty, before-1) {
				t.Fatalf("seed %d: taking %v left %d of %d", seed, taken, a.Available(), before)
			}
		}
	}
}

func TestFastPagesLieInOneSegmentOfAFastDevice(t *testing.T) {
	a := mixedAllocator(1, []int64{4}, []int64{100})
	var taken []Extent
	for e, ok := a.TakeFastPages(5 * PageBytes); ok; e, ok = a.TakeFastPages(5 * PageBytes) {
		if e.Bytes() != 5*PageBytes || e.Start.Device() != 1 || e.End > a.Segment(e.Start).End || slices.ContainsFunc(taken, e.Overlaps) {
			t.Fatalf("took %v after %v", e, taken)
		}
		taken = append(taken, e)
	}
	if len(taken) != 4*3 {
		t.Errorf("four segments held %v", taken)
	}
}
