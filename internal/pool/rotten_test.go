package pool

import (
	"testing"

	"dedupvol/internal/store/segment"
)

func TestAScrubKeepsASegmentClosedWhileADeadBlockInItIsBad(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	want := noise(0, 100)
	r.volume("v", want)
	r.gc()
	bad := r.ref("v", 7).Address
	r.spoil(bad + 3)
	// This is all that is noted of a bad block once the list of them is full.
	r.stores.Segments.Update(bad, func(i *segment.Info) { i.Flags |= segment.Closed })
	r.must(r.use("v", func(d *Disk) error { return d.Trim(7*BlockSize, BlockSize) }))
	_, err := r.Scrub(r.ctx(), 0, nil)
	r.must(err)
	r.must(r.tryWrite("v", 0, want))
	r.expect("v", 0, want)
}

func TestAScrubFollowsBlocksThatMoveMeanwhile(t *testing.T) {
	const blocks = 8000
	r := newRig(t, Options{}, 128*mib, 128*mib)
	r.volume("v", noise(0, blocks))
	var moved bool
	report, err := r.Scrub(r.ctx(), 0, func(int64, int64) {
		if !moved {
			moved = true
			_, err := r.migrate(Migration{From: []string{"dev2"}})
			r.must(err)
			r.spoil(r.ref("v", blocks-300).Address)
			r.spoil(r.ref("v", blocks-600).Address)
		}
	})
	if r.must(err); report.Blocks < blocks || report.BadBlocks != 2 {
		t.Errorf("the scrub reports %+v", report)
	}
	r.damaged = true
}
