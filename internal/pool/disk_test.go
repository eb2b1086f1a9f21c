package pool

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"testing"

	"dedupvol/internal/store/device/simdisk"
)

func TestAnyAlignment(t *testing.T) {
	r, random := newRig(t, Options{}, 64*mib), rand.New(rand.NewPCG(1, 1))
	want := make([]byte, 3*mib+777)
	r.must(r.CreateVolume("v", int64(len(want))))
	r.must(r.use("v", func(d *Disk) (err error) {
		for i := 0; i < 300 && err == nil; i++ {
			off := random.IntN(len(want))
			part := want[off:][:min(random.IntN(1<<random.IntN(21)), len(want)-off)]
			if i%4 == 0 {
				clear(part)
				err = d.WriteZeroes(int64(off), int64(len(part)))
			} else {
				copy(part, noise(i*1000, len(part)/BlockSize+1))
				_, err = d.WriteAt(part, int64(off))
			}
			off = random.IntN(len(want))
			r.expect("v", int64(off), want[off:][:min(20000, len(want)-off)])
		}
		if _, err := d.WriteAt([]byte("ab"), int64(len(want))-1); !errors.Is(err, syscall.EINVAL) {
			t.Errorf("writing past the end: %v", err)
		}
		if n, err := d.ReadAt(make([]byte, 10), int64(len(want))-3); n != 3 || !errors.Is(err, io.EOF) {
			t.Errorf("reading past the end: %d, %v", n, err)
		}
		return err
	}))
	r.restart()
	r.expect("v", 0, want)
}

func TestConcurrentWritesKeepEverySectorAndStoreContentOnce(t *testing.T) {
	r := newRig(t, Options{Background: true}, 128*mib)
	r.must(r.CreateVolume("v", 1<<30))
	data := noise(0, 256)
	r.must(r.use("v", func(d *Disk) error {
		var group sync.WaitGroup
		for worker := range blockSectors {
			group.Go(func() {
				_, err := d.WriteAt(data, int64(worker+1)*mib)
				for off := worker * sectorBytes; off < len(data) && err == nil; off += BlockSize {
					_, err = d.WriteAt(data[off:][:sectorBytes], int64(off))
				}
				if err != nil {
					t.Error(err)
				}
			})
		}
		group.Wait()
		return nil
	}))
	r.expect("v", 0, bytes.Repeat(data, blockSectors+1))
	if s := r.gc(); s.UniqueBytes != mib || s.LogicalBytes != (blockSectors+1)*mib {
		t.Fatalf("status %+v", s)
	}
}

func TestDuplicatesAreFoundAfterRestartsAndMoves(t *testing.T) {
	r, data := newRig(t, Options{}, 64*mib, 64*mib), noise(0, 3000)
	r.volume("a", data)
	r.restart()
	_, err := r.RemoveDevices(r.ctx(), []string{"dev1"}, nil)
	r.must(err)
	r.disks = r.disks[1:]
	r.restart()
	r.volume("b", data)
	if c := r.Counters(); c.BlocksDeduplicated != 3000 {
		t.Fatalf("%d of 3000 blocks were found again", c.BlocksDeduplicated)
	}
}

func TestAPetabyteCostsOnlyWhatIsMapped(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	r.must(r.CreateVolume("v", MaxVolumeBytes))
	want := []Extent{{0, BlockSize}, {MaxVolumeBytes - BlockSize, BlockSize}}
	for _, e := range want {
		r.must(r.tryWrite("v", e.Offset, noise(1, 1)))
	}
	r.restart()
	r.must(r.use("v", func(d *Disk) error {
		var got []Extent
		for e, err := range d.Mapped(0, MaxVolumeBytes) {
			r.must(err)
			got = append(got, e)
		}
		if !slices.Equal(got, want) {
			t.Errorf("mapped %v", got)
		}
		return d.Trim(0, MaxVolumeBytes)
	}))
	if c, s := r.Counters(), r.gc(); c.BlocksWritten > 512 || s.UniqueBytes != 0 {
		t.Fatalf("the trim went through %d blocks and left %d bytes", c.BlocksWritten, s.UniqueBytes)
	}
}

func TestAFlushIsOneWriteAndOneSync(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	r.volume("v", noise(0, 1))
	before := r.disks[0].Stats()
	r.must(r.tryWrite("v", 0, noise(1, 1)))
	if after := r.disks[0].Stats(); after.Writes-before.Writes != 1 || after.Syncs-before.Syncs != 1 {
		t.Fatalf("before %+v, after %+v", before, after)
	}
}

func TestAFailedSyncIsNeverRetriedIntoSuccess(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	r.volume("v", noise(0, 1))
	r.machine.SetFaults(simdisk.Faults{Sync: 1})
	first := r.tryWrite("v", BlockSize, noise(1, 1))
	r.machine.SetFaults(simdisk.Faults{})
	if again := r.use("v", (*Disk).Sync); !errors.Is(first, ErrReadOnly) || !errors.Is(again, ErrReadOnly) || !r.Status().ReadOnly {
		t.Fatalf("first %v, again %v", first, again)
	}
	r.expect("v", 0, noise(0, 1))
	r.cutPower()
	r.open()
}
