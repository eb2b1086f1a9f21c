package allocator

import (
	"math/rand/v2"
	"slices"
	"testing"
)

const testSegment = 16 * PageBytes

func newTestAllocator(segmentsPerDevice ...int64) *Allocator {
	a := New(testSegment)
	for i, n := range segmentsPerDevice {
		a.Free(Span(At(DeviceID(i+1), testSegment), n*testSegment))
	}
	return a
}

func TestEveryPageHasOneState(t *testing.T) {
	for seed := range uint64(50) {
		random, a := rand.New(rand.NewPCG(seed, 0)), newTestAllocator(8, 12)
		var held, fences []Extent
		for range 300 {
			var e Extent
			var ok bool
			switch n := random.IntN(10); {
			case n < 2:
				e.Start, ok = a.TakeSegment(0, nil)
				e = Span(e.Start, testSegment)
			case n < 5:
				e, ok = a.TakeMetadata(int64(1+random.IntN(20))*PageBytes, DeviceID(random.IntN(3)))
			case n < 8 && len(held) > 0:
				i := random.IntN(len(held))
				[]func(Extent){a.Free, a.Defer}[n%2](held[i])
				held = slices.Delete(held, i, i+1)
			case n == 8:
				a.Release(a.Mark())
			default:
				fences = []Extent{Span(At(DeviceID(1+random.IntN(2)), random.Int64N(9)*testSegment), (1+random.Int64N(5))*testSegment)}
				a.SetFences(fences)
			}
			if ok {
				if held = append(held, e); slices.ContainsFunc(fences, e.Overlaps) {
					t.Fatalf("seed %d: got %v from behind the fence %v", seed, e, fences)
				}
			}
			census, pages := a.Census(), map[Address]bool{}
			for _, e := range slices.Concat(held, census.Free, census.Spare, census.Waiting) {
				for at := e.Start; at < e.End; at += PageBytes {
					if pages[at] {
						t.Fatalf("seed %d: page %v has two states", seed, at)
					}
					pages[at] = true
				}
			}
			if len(pages) != 20*16 {
				t.Fatalf("seed %d: %d pages of 320 are accounted for", seed, len(pages))
			}
		}
	}
}

func TestDeferredSpaceWaitsForItsMark(t *testing.T) {
	a := newTestAllocator(2)
	first, _ := a.TakeSegment(0, nil)
	second, _ := a.TakeSegment(0, nil)
	a.Defer(Span(first, testSegment))
	mark := a.Mark()
	a.Defer(Span(second, testSegment))
	if _, ok := a.TakeSegment(0, nil); ok {
		t.Fatal("a deferred segment was handed out")
	}
	a.Release(mark)
	if got, _ := a.TakeSegment(0, nil); got != first || a.Available() != 0 || a.WaitingBytes() != testSegment {
		t.Fatalf("got %v, with %d available and %d bytes waiting", got, a.Available(), a.WaitingBytes())
	}
}

func TestOnlyMetadataTakesTheReserve(t *testing.T) {
	a := newTestAllocator(3)
	a.SetReserve(2 * testSegment)
	if _, ok := a.TakeSegment(0, nil); !ok {
		t.Fatal("the one segment above the reserve was refused")
	}
	if _, ok := a.TakeSegment(0, nil); ok {
		t.Fatal("data took the reserve")
	}
	if _, ok := a.TakeMetadata(PageBytes, 0); !ok {
		t.Fatal("metadata could not take the reserve")
	}
}

func TestCopiesAvoidEachOther(t *testing.T) {
	a := newTestAllocator(8, 2)
	first, _ := a.TakeMetadata(PageBytes, 0)
	if second, _ := a.TakeMetadata(PageBytes, first.Start.Device()); second.Start.Device() == first.Start.Device() {
		t.Fatalf("both copies are on one device: %v and %v", first, second)
	}
}

func TestClaimingTwiceFails(t *testing.T) {
	a, e := newTestAllocator(4), Span(At(1, testSegment), PageBytes)
	if err := a.ClaimMetadata(e); err != nil {
		t.Fatal(err)
	}
	if a.ClaimMetadata(e) == nil || a.ClaimSegments(a.Segment(e.Start)) == nil {
		t.Fatal("space in use was claimed again")
	}
}
