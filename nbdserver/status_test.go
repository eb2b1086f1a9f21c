package nbdserver

import (
	"sync/atomic"
	"syscall"
	"testing"

	"dedupvol/internal/nbd"
)

func TestBlockStatus(t *testing.T) {
	export := newFeatured(1000)
	export.mapped = []Extent{{100, 100}, {200, 50}, {900, 100}}
	export.bitmaps = map[string][]Extent{"mon": {{0, 150}}}
	c := serve(t, export, Options{}).connect(true, allocationContext, bitmapContext+"mon")
	for _, q := range []struct {
		flags             nbd.CommandFlags
		off, length       int64
		allocation, dirty []descriptor
	}{
		{0, 0, 1000, []descriptor{{100, 3}, {150, 0}, {650, 3}, {100, 0}}, []descriptor{{150, 1}, {850, 0}}},
		{0, 120, 800, []descriptor{{130, 0}, {650, 3}, {20, 0}}, []descriptor{{30, 1}, {770, 0}}},
		{0, 300, 10, []descriptor{{10, 3}}, []descriptor{{10, 0}}},
		{nbd.FlagReqOne, 0, 1000, []descriptor{{100, 3}}, []descriptor{{150, 1}}},
		{nbd.FlagReqOne, 110, 10, []descriptor{{10, 0}}, []descriptor{{10, 1}}},
	} {
		r := c.do(CommandBlockStatus, q.flags, q.off, q.length)
		equalSlices(t, "allocation", r.status[0], q.allocation)
		equalSlices(t, "dirty", r.status[1], q.dirty)
	}
	equal(t, "past the end", c.do(CommandBlockStatus, 0, 999, 2).code, nbd.CodeInvalid)
	equal(t, "empty", c.do(CommandBlockStatus, 0, 0, 0).code, nbd.CodeInvalid)
}

func TestBlockStatusOfTheSmallestExport(t *testing.T) {
	r := serve(t, newMemory(1000), Options{}).connect(true, allocationContext).do(CommandBlockStatus, 0, 1, 999)
	equalSlices(t, "allocation", r.status[0], []descriptor{{999, 0}})
}

func TestBlockStatusStopsEarly(t *testing.T) {
	export := newFeatured(20_000)
	export.mapped = nil
	for off := int64(0); off < 20_000; off += 2 {
		export.mapped = append(export.mapped, Extent{off, 1})
	}
	var yielded atomic.Int64
	export.before = func(Command, int64, int64) error {
		yielded.Add(1)
		return nil
	}
	c := serve(t, export, Options{}).connect(true, allocationContext)
	c.do(CommandBlockStatus, nbd.FlagReqOne, 0, 20_000)
	equal(t, "extents asked for", yielded.Swap(0), 1)
	equal(t, "descriptors", len(c.do(CommandBlockStatus, 0, 0, 20_000).status[0]), 4096)
	equal(t, "extents asked for", yielded.Load(), 2049)
}

// A wrong answer would make a backup skip data.
func TestBlockStatusFailsRatherThanGuess(t *testing.T) {
	disordered, failing := newFeatured(1000), newFeatured(1000)
	disordered.mapped = []Extent{{500, 10}, {100, 10}}
	failing.before = func(Command, int64, int64) error { return syscall.EIO }
	for _, export := range []Export{disordered, failing} {
		c := serve(t, export, Options{}).connect(true, allocationContext)
		equal(t, "error", c.do(CommandBlockStatus, 0, 0, 1000).code, nbd.CodeIO)
	}
}
