package pool

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"dedupvol/internal/engine/stores"
)

func (r *rig) warns(phrase string) bool {
	return slices.ContainsFunc(r.Status().Warnings, func(w string) bool { return strings.Contains(w, phrase) })
}

func TestFreeSpaceLeavesRoomForTheRebuild(t *testing.T) {
	for _, overfill := range []bool{false, true} {
		r := newRig(t, Options{Tuning: stores.Tuning{SegmentBytes: 256 << 10}}, 24*mib, 24*mib, 24*mib)
		r.must(r.SetCopies(r.ctx(), 2, nil))
		written := 24 * mib / BlockSize
		r.volume("v", noise(0, written))
		write := func(bytes int64) {
			r.must(r.tryWrite("v", int64(written)*BlockSize, noise(written, int(bytes/BlockSize))))
			written += int(bytes / BlockSize)
			r.must(r.core.Checkpoint())
		}
		whole := r.gc()
		r.disks[0].Die()
		r.must(r.core.Checkpoint())
		if s := r.Status(); s.FreeBytes != 0 || !r.warns("does not fit") || r.warns("nearly full") {
			t.Errorf("on two devices that cannot hold both copies: %+v", s)
		}
		_, err := r.AddDevice(Member{Path: "new", Device: r.machine.NewDisk(24 * mib).Open()}, "")
		r.must(err)
		s := r.Status()
		if s.CapacityBytes != whole.CapacityBytes || s.FreeBytes > whole.FreeBytes+mib/4 || s.FreeBytes < whole.FreeBytes-mib/4 || r.warns("rebuild") {
			t.Fatalf("%d bytes were free on three devices, and with one replaced: %+v", whole.FreeBytes, s)
		}

		if write(s.FreeBytes - mib/4); !r.warns("before a rebuild no longer fits") {
			t.Errorf("with nearly all room taken: %+v", r.Status())
		}
		if overfill {
			write(mib)
		}
		doesNotFit := r.warns("does not fit")
		if _, err = r.RemoveDevices(r.ctx(), []string{"dev1"}, nil); doesNotFit != overfill || errors.Is(err, ErrNoSpace) != overfill {
			t.Errorf("overfilled: %v, warned: %v, and the rebuild ends with %v", overfill, doesNotFit, err)
		}
	}
}
