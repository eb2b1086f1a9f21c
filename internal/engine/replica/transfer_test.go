package replica_test

import (
	"bytes"
	"cmp"
	"fmt"
	"math"
	"testing"

	"dedupvol/internal/pool"
	"dedupvol/internal/pool/pooltest"
)

func TestEachBlockTravelsOnce(t *testing.T) {
	a, b := newSite(t), newSite(t)
	a.write("gold", 600, 400, 1) // its second half repeats the first, in another ask
	a.commit("gold@base", 0, 400, 1)
	for i := range 3 {
		name := fmt.Sprint("vm", i)
		a.must(a.Clone("gold", "base", name))
		a.commit(name+"@day", 10*i, 20, 1000) // the same update in each
	}
	a.must(a.HoldSnapshot("gold", "base", true))
	dry := a.run(b, request{DryRun: true}, limits{}, nil)
	b.expectNames()
	report := a.mirror(b)
	if a.expectBlocks(report, 420); math.Abs(float64(dry.PendingBytes)/float64(report.SentBytes)-1) > 0.01 {
		t.Errorf("the dry run foretold %d bytes, and %d were sent", dry.PendingBytes, report.SentBytes)
	}
	if v := b.Volumes()[1]; v.Origin != "gold@base" || !v.Replica {
		t.Errorf("the clone arrived as %+v", v)
	}
	if again := a.mirror(b); again.SentBytes+again.ReceivedBytes > 1024 {
		t.Errorf("a run with nothing new: %+v", again)
	}
	c := newSite(t)
	c.commit("other@s", 7, 300, 1)
	c.expectBlocks(c.run(b, request{Pull: true}, limits{}, nil), 120)
}

func TestNoCommonSnapshotIsNeeded(t *testing.T) {
	a, b := newSite(t), newSite(t)
	a.commit("v@1", 0, 300, 1)
	a.mirror(b)
	a.must(a.DeleteSnapshot("v", "1"))
	a.commit("v@2", 290, 20, 1000)
	a.expectBlocks(a.run(b, request{}, limits{}, nil), 20)
	b.expectNames("v@1", "v@2")
	a.mirror(b)
}

func TestSnapshotsArriveAtTheirOwnSizes(t *testing.T) {
	a, b := newSite(t), newSite(t)
	a.commit("v@whole", 0, 1024, 1)
	for _, size := range []int64{mib + 512, 8 * mib, 512, 3*mib - 1024} {
		a.must(a.ResizeVolume(t.Context(), "v", size))
		a.must(pooltest.ErrorOf(a.CreateSnapshot("v", fmt.Sprint(size))))
	}
	a.must(a.Rollback("v", "whole"))
	a.commit("v@back", 3, 1, 5000)
	a.mirror(b)
	for _, v := range a.run(b, request{Verify: true}, limits{}, nil).Volumes {
		if len(v.Differing) > 0 {
			t.Errorf("%+v", v)
		}
	}
}

func TestACutRunGoesOnWithoutRepeating(t *testing.T) {
	for _, pruned := range []bool{false, true} {
		a, b := newSite(t), newSite(t)
		a.commit("v@1", 0, 1024, 1)
		a.mirror(b)
		a.commit("v@2", 0, 1024, 2000)
		if _, _, err := a.try(b, request{}, limits{}, 3*mib); err == nil {
			t.Fatal("the cut went unnoticed")
		}
		b.restart()
		if b.expectNames("v@1"); !bytes.Equal(b.read("v"), a.read("v@1")) {
			t.Fatal("clients see a part of the snapshot under way")
		}
		if pruned { // the next one's difference leaves out blocks that the cut run changed
			a.must(a.DeleteSnapshot("v", "2"))
			a.commit("v@3", 0, 100, 1)
		}
		a.expectBlocks(a.mirror(b), 512)
	}
}

func TestEveryCutLeavesWholeSnapshots(t *testing.T) {
	a := newSite(t)
	a.commit("v@1", 0, 2, 1)
	a.must(a.Clone("v", "1", "w"))
	a.commit("v@2", 1, 2, 10)
	a.commit("w@1", 5, 1, 20)
	want, b := a.snapshots(), newSite(t)
	for cutAt := 0; ; cutAt += 1 + cutAt/20 {
		_, _, err := a.try(b, request{}, limits{}, cutAt)
		for name, got := range b.snapshots() {
			if got != want[name] {
				t.Fatalf("after a cut at %d, %s is %s; want %s", cutAt, name, got, want[name])
			}
		}
		if err == nil {
			break
		}
	}
	b.expectLike(a)
}

// spoil flips a bit in the block that lies first on the device.
func (s *site) spoil() {
	s.restart()
	for o, err := range s.Owners(s.Context(), "dev1", pool.Range{}) {
		s.must(err)
		s.disk.FlipBit(o.DeviceOffset+9, 0)
		break
	}
	s.damaged = true
}

func TestABadBlockStopsOnlyItsVolume(t *testing.T) {
	a, b := newSite(t), newSite(t)
	a.commit("bad@1", 0, 50, 1)
	a.commit("good@1", 0, 50, 100)
	a.must(a.Clone("bad", "1", "mended"))
	a.commit("mended@1", 0, 1, 200)
	a.commit("bad@2", 60, 1, 300)
	a.spoil()
	a.run(b, request{}, limits{}, map[string]string{"bad": "damaged"})
	if b.expectNames("good@1", "mended@1"); !bytes.Equal(a.read("mended@1"), b.read("mended")) {
		t.Error("the clone differs")
	}
}

func TestARottenBlockAtTheDestinationIsSentAgain(t *testing.T) {
	a, b := newSite(t), newSite(t)
	a.commit("v@1", 0, 50, 1)
	b.write("own", 0, 50, 1)
	b.spoil()
	b.expectBlocks(a.mirror(b), 1)
}

func TestAFullDestinationStopsOnlyWhatDoesNotFit(t *testing.T) {
	a, b := newSite(t), newSite(t)
	b.must(b.CreateVolume("filler", 1<<30))
	d, err := b.OpenDisk("filler")
	for at := 0; err == nil; at++ {
		_, err = d.WriteAt(pooltest.Content(1e6+at), int64(at)*pool.BlockSize)
	}
	b.must(cmp.Or(d.Trim(0, 6*mib), d.Close()))
	a.must(a.CreateVolume("big", 64*mib))
	a.commit("big@1", 0, 8192, 1)
	a.run(b, request{}, limits{}, map[string]string{"big": "the pool is full"})
	b.must(b.DeleteVolume("filler", false))
	a.mirror(b)
}
