package cleaner

import (
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

var firstSegment = allocator.At(1, 1<<20)

// sealed returns a segment with some incompressible blocks.
func sealed(born segment.Age, blocks uint32, flags segment.Flags) segment.Info {
	return segment.Info{State: segment.Sealed, Born: born, LiveBlocks: blocks, LiveBytes: blocks * block.Size, Flags: flags}
}

func TestWhichSegmentsAreWorthCleaning(t *testing.T) {
	const size = 1 << 20
	some, dropped := cleaning{survivors: 1}, sealed(1, 253, segment.Stale)
	dropped.DroppedBytes = 2 * dropped.LiveBytes
	for name, c := range map[string]struct {
		pass cleaning
		info segment.Info
		want bool
	}{
		"half full":               {some, sealed(1, 128, 0), true},
		"full":                    {some, sealed(1, 253, 0), false},
		"the head":                {some, segment.Info{State: segment.Head}, false},
		"unreadable":              {some, sealed(1, 1, segment.Unreadable), false},
		"unreadable, then dead":   {some, sealed(1, 0, segment.Unreadable), true},
		"alive, with no survivor": {cleaning{}, sealed(1, 1, 0), false},
		"perhaps dead":            {cleaning{}, dropped, true},
		"too young":               {cleaning{survivors: 1, notAfter: 4}, sealed(5, 1, 0), false},
		"too little waste":        {cleaning{survivors: 1, wasteBytes: size / 2}, sealed(1, 129, 0), false},
	} {
		if _, got := c.pass.rate(firstSegment, c.info, size, 100); got != c.want {
			t.Errorf("%s: %v", name, got)
		}
	}
}

func TestDeadSegmentsGoFirstAndThenColdAndEmptyOnes(t *testing.T) {
	var before candidate
	for i, info := range []segment.Info{sealed(100, 0, 0), sealed(1, 50, 0), sealed(1, 150, 0), sealed(95, 10, 0), sealed(95, 150, 0)} {
		k, _ := (&cleaning{survivors: 1}).rate(firstSegment, info, 1<<20, 100)
		if i > 0 && better(before, k) >= 0 {
			t.Errorf("%+v does not go before %+v", before, k)
		}
		before = k
	}
}
