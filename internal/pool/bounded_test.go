package pool

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/engine/stores"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device/simdisk"
)

// flood writes one block's content over a range.
func (r *rig) flood(volume string, off, length int64) {
	r.Helper()
	ones := bytes.Repeat([]byte{0xff}, mib)
	for end := off + length; off < end; off += mib {
		r.must(r.tryWrite(volume, off, ones))
	}
}

// scatter overwrites the first blocks of a volume in random order, some times over.
func (r *rig) scatter(volume string, blocks, times int) {
	r.Helper()
	random := rand.New(rand.NewPCG(1, 2))
	r.must(r.use(volume, func(d *Disk) (err error) {
		for i := 0; i < times*blocks && err == nil; i++ {
			_, err = d.WriteAt(noise(1<<22+i, 1), int64(random.IntN(blocks))*BlockSize)
		}
		return err
	}))
}

// bytesRead returns how much of the devices some work reads, which counts its cost.
func (r *rig) bytesRead(work func()) int64 {
	before := r.Counters().DeviceBytesRead
	work()
	return int64(r.Counters().DeviceBytesRead - before)
}

func TestABlockWithAnyNumberOfOwnersMoves(t *testing.T) {
	for name, move := range map[string]func(*rig){
		"clean": func(r *rig) { r.scatter("other", 3000, 4) },
		"drain": func(r *rig) {
			_, err := r.migrate(Migration{From: []string{fmt.Sprint("dev", r.ref("ones", 0).Address.Device())}})
			r.must(err)
		},
		"defrag": func(r *rig) {
			for i := range int64(40) {
				r.must(r.tryWrite("ones", (200+i*7%40)*mib, noise(int(i), 1)))
			}
			_, err := r.Defrag(r.ctx(), []string{"ones"}, nil)
			r.must(err)
		},
		"heal": func(r *rig) {
			r.spoil(r.ref("ones", 0).Address + 3)
			_, err := r.Scrub(r.ctx(), 0, nil)
			r.must(err)
			r.flood("other", 0, mib)
			r.gc()
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Options{}, 20*mib, 20*mib)
			r.volume("ones", nil)
			r.volume("other", nil)
			r.flood("ones", 0, 200*mib)
			r.must(r.core.Checkpoint())
			before := r.ref("ones", 0).Address
			if move(r); r.ref("ones", 0).Address == before || r.ref("ones", 0) != r.ref("ones", 51199) {
				t.Errorf("the block was at %v, and is at %v and %v", before, r.ref("ones", 0), r.ref("ones", 51199))
			}
			r.expect("ones", 199*mib, bytes.Repeat([]byte{0xff}, mib))
		})
	}
}

func TestDefragOfRepeatedContentIsLinear(t *testing.T) {
	cost := func(size int64) int64 {
		r := newRig(t, Options{}, 64*mib)
		r.volume("a", nil)
		r.volume("b", nil)
		r.flood("a", 0, size)
		r.flood("b", size, size)
		r.gc()
		return r.bytesRead(func() {
			_, err := r.Defrag(r.ctx(), []string{"b"}, nil)
			r.must(err)
		})
	}
	if small, large := cost(2*mib), cost(8*mib); large > 5*small || large > 2*mib {
		t.Errorf("%d bytes read for 2 MiB, and %d for 8", small, large)
	}
}

func TestADiffAndADeletionCostWhatChanged(t *testing.T) {
	cost := func(blocks int) (diff, deletion int64) {
		r := newRig(t, Options{}, 1<<30)
		r.volume("v", numbered(0, blocks))
		r.snapshot("v", "old")
		r.must(r.tryWrite("v", 4*mib, numbered(1<<20, 64)))
		r.snapshot("v", "new")
		r.gc()
		r.restart()
		diff = r.bytesRead(func() {
			if got := r.changed("v@old", "v@new"); len(got) != 1 || got[0] != (Extent{Offset: 4 * mib, Length: 64 * BlockSize}) {
				t.Errorf("changed: %v", got)
			}
		})
		deletion = r.bytesRead(func() {
			r.must(errors.Join(r.DeleteSnapshot("v", "old"), r.RefreshTotals(r.ctx())))
		})
		if s := r.Status(); !s.Exact || s.UniqueBytes != int64(blocks)*BlockSize {
			t.Errorf("after the deletion: %+v", s)
		}
		return diff, deletion
	}
	smallDiff, smallDeletion := cost(30_000)
	if diff, deletion := cost(120_000); diff > smallDiff*3/2 || deletion > smallDeletion*3/2 {
		t.Errorf("a diff reads %d and %d bytes, a deletion %d and %d", smallDiff, diff, smallDeletion, deletion)
	}
}

func (r *rig) changed(since, export string) (extents []Extent) {
	r.Helper()
	r.must(r.withDisks([]string{since, export}, func(d []*Disk) error {
		size, _ := d[1].Size()
		for e, err := range d[1].Changed(d[0], 0, size) {
			r.must(err)
			extents = append(extents, e)
		}
		return nil
	}))
	return extents
}

func TestRollbacksLeaveNoChain(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	want := noise(0, 100)
	r.volume("v", want)
	for i := range 200 {
		copy(want[i*7%90*BlockSize:], noise(1000+i, 1))
		r.must(r.tryWrite("v", 0, want))
		r.snapshot("v", "s")
		r.must(errors.Join(r.tryWrite("v", 0, noise(5000+i, 3)), r.Rollback("v", "s"), r.DeleteSnapshot("v", "s")))
	}
	r.must(r.use("v", func(open *Disk) error {
		if s := r.gc(); len(r.catalog().Tree.Lines()) > 5 || s.UniqueBytes != 100*BlockSize {
			t.Errorf("%d lines are left; status %+v", len(r.catalog().Tree.Lines()), s)
		}
		got := make([]byte, len(want))
		if _, err := open.ReadAt(got, 0); err != nil || !bytes.Equal(got, want) {
			t.Errorf("a disk that was open meanwhile reads wrongly (%v)", err)
		}
		return nil
	}))
	r.restart()
	r.expect("v", 0, want)
}

func TestFaultsThatPassAreForgotten(t *testing.T) {
	const blocks = 70_000 // more than can be listed as bad
	r := newRig(t, Options{}, 64*mib)
	r.volume("v", numbered(0, blocks))
	r.gc()
	spoilAll := func() {
		r.must(r.use("v", func(d *Disk) error {
			for at := range block.Offset(blocks) {
				var ref [1]block.Ref
				r.must(r.stores.Map.Read(d.Ancestry(), at, ref[:]))
				r.spoil(ref[0].Address + 3)
			}
			return nil
		}))
	}
	for _, want := range []int64{blocks, 0} {
		spoilAll() // the second time undoes the first
		if report, err := r.Scrub(r.ctx(), 0, nil); err != nil || report.BadBlocks != want {
			t.Fatalf("%d bad blocks, %v; want %d", report.BadBlocks, err, want)
		}
	}
	r.volume("again", numbered(0, blocks))
	r.clearErrors()
	if s := r.gc(); s.UniqueBytes != blocks*BlockSize || len(s.Warnings) > 0 {
		t.Errorf("status %+v", s)
	}
}

func TestAnIdlePoolGivesTrimmedSpaceBack(t *testing.T) {
	r := newRig(t, Options{}, 128*mib)
	r.volume("v", noise(0, 40*256))
	r.must(r.use("v", func(d *Disk) (err error) {
		for off := int64(0); off < 40*mib && err == nil; off += mib {
			err = d.Trim(off, mib/16*15)
		}
		return err
	}))
	if r.must(r.cleaner.Upkeep()(r.ctx(), true)); r.disks[0].AllocatedBytes() > 10*mib {
		t.Errorf("%d bytes are allocated", r.disks[0].AllocatedBytes())
	}
}

func TestTheMapOfAHugeDeviceIsSmall(t *testing.T) {
	r := newRig(t, Options{}, 15<<40)
	r.volume("v", noise(0, 2000))
	r.must(r.core.Checkpoint())
	m, err := r.DeviceMap("dev1")
	r.must(err)
	var live int64
	for _, s := range m.Segments {
		live += s.LiveBytes
	}
	if len(m.Segments) > maxMapEntries || int64(len(m.Segments))*m.SegmentBytes < 15<<40 || live < 2000*BlockSize || m.Segments[0].Kind != "data" {
		t.Errorf("%d entries of %d bytes hold %d; the first is %+v", len(m.Segments), m.SegmentBytes, live, m.Segments[0])
	}
}

func TestFreeMeansWritableAfterManySnapshots(t *testing.T) {
	r := newRig(t, Options{}, 96*mib)
	r.volume("v", nil)
	names := make([]SnapshotName, 250)
	for round := range 200 {
		for i := range names {
			names[i] = SnapshotName{Volume: "v", Name: fmt.Sprint("snapshot-", round, "-", i)}
		}
		_, err := r.CreateSnapshots(names)
		r.must(errors.Join(err, r.tryWrite("v", 512*mib, noise(1<<20+round, 1))))
	}
	r.fillUp("v")
	if s := r.Status(); s.FreeBytes > mib {
		t.Errorf("a write was refused with %d bytes free", s.FreeBytes)
	}
	r.must(errors.Join(r.DeleteSnapshot("v", "snapshot-0-0"), r.core.Checkpoint()))
}

func TestATrimStopsAtTheEndThatItsClientKnows(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	r.must(r.CreateVolume("v", mib+512))
	r.must(r.use("v", func(old *Disk) error {
		r.must(errors.Join(r.ResizeVolume(r.ctx(), "v", 2*mib), r.tryWrite("v", mib, noise(0, 1))))
		return old.Trim(0, mib+512)
	}))
	r.expect("v", mib+512, noise(0, 1)[512:])
}

func TestAShrinkThatIsCutShortIsFinished(t *testing.T) {
	r := newRig(t, Options{Tuning: stores.Tuning{StoreLimit: 256}}, 64*mib)
	r.volume("v", numbered(0, 3000))
	r.gc()
	r.machine.CutAfter(12)
	if err := r.ResizeVolume(r.ctx(), "v", mib); !errors.Is(err, simdisk.ErrPowerCut) {
		t.Fatalf("the shrink was not cut short: %v", err)
	}
	r.open()
	if s := r.gc(); r.Volumes()[0].SizeBytes != mib || s.UniqueBytes != mib {
		t.Errorf("volumes %+v, status %+v", r.Volumes(), s)
	}
}

func TestASnapshotKeepsNoTailOfACancelledShrink(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	r.volume("v", numbered(0, 1000))
	cancelled, cancel := context.WithCancel(r.ctx())
	cancel()
	if err := r.ResizeVolume(cancelled, "v", mib); !errors.Is(err, context.Canceled) {
		t.Fatalf("the shrink was not cut short: %v", err)
	}
	r.snapshot("v", "small")
	if s := r.gc(); s.UniqueBytes != mib {
		t.Errorf("status %+v", s)
	}
	r.must(errors.Join(r.ResizeVolume(r.ctx(), "v", 8*mib), r.tryWrite("v", 2*mib, numbered(512, 1))))
	if got := r.changed("v@small", "v"); len(got) != 1 || got[0] != (Extent{Offset: 2 * mib, Length: BlockSize}) {
		t.Errorf("changed: %v", got)
	}
}

func TestGCGoesOnPastAShrinkThatEndsInABadBlock(t *testing.T) {
	for name, harm := range map[string]func(*rig, allocator.Address){
		"wrong bytes":  (*rig).spoil,
		"a bad sector": func(r *rig, at allocator.Address) { r.disks[0].SetUnreadable(at.Offset(), 1) },
	} {
		r := newRig(t, Options{}, 64*mib)
		r.damaged = true
		r.volume("v", noise(0, 1000))
		r.gc()
		harm(r, r.ref("v", 256).Address)
		if err := r.ResizeVolume(r.ctx(), "v", mib+512); err == nil {
			t.Fatalf("with %s, the shrink zeroed the rest of its last block", name)
		}
		if s := r.gc(); s.UniqueBytes != mib+BlockSize {
			t.Errorf("with %s: %+v", name, s)
		}
	}
}
