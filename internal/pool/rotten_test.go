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
	r.core.Segments.Update(bad, func(i *segment.Info) { i.Flags |= segment.Closed })
	r.must(r.use("v", func(d *Disk) error { return d.Trim(7*BlockSize, BlockSize) }))
	_, err := r.Scrub(r.ctx(), 0, nil)
	r.must(err)
	r.must(r.tryWrite("v", 0, want))
	r.expect("v", 0, want)
}
