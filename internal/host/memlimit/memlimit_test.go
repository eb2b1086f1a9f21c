package memlimit

import (
	"context"
	"math"
	"runtime/debug"
	"testing"
)

func TestLimitStaysAboveTheLiveHeap(t *testing.T) {
	for live, want := range map[int64]int64{10 << 20: 124 << 20, 800 << 20: 924 << 20} {
		if got := limit(100<<20, live); got != want {
			t.Errorf("with %d MiB live the limit is %d MiB; want %d", live>>20, got>>20, want>>20)
		}
	}
}

func TestFollowSetsAndLiftsTheLimit(t *testing.T) {
	t.Setenv("GOMEMLIMIT", "")
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var seen []int64
	Follow(ctx, func() int64 {
		if seen = append(seen, debug.SetMemoryLimit(-1)); len(seen) == 2 {
			stop()
		}
		return 1 << 30
	})
	if after := debug.SetMemoryLimit(-1); seen[1] != 1<<30+runtimeBytes || after != math.MaxInt64 {
		t.Errorf("the limit was %d, and then %d", seen[1], after)
	}
}
