package pool

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/store/device/simdisk"
)

func TestHistoryCostsTheSameWhateverTheSizeAndAge(t *testing.T) {
	cost := func(blocks, snapshots int) (total simdisk.Stats) {
		r := newRig(t, Options{}, 1<<30)
		r.volume("v", noise(0, blocks))
		for i := range snapshots {
			r.snapshot("v", fmt.Sprint("old", i))
		}
		r.must(r.core.SealHead(func(allocator.Address, bool) bool { return true }))
		r.must(r.tryWrite("v", 0, noise(0, 20))) // the same recent history for all
		before := r.disks[0].Stats()
		r.snapshot("v", "s")
		r.must(errors.Join(r.Clone("v", "s", "c"), r.Rollback("v", "s"), r.DeleteSnapshot("v", "s"), r.DeleteVolume("v", true)))
		after := r.disks[0].Stats()
		return simdisk.Stats{Reads: after.Reads - before.Reads, Syncs: after.Syncs - before.Syncs, Writes: after.Writes - before.Writes}
	}
	want := simdisk.Stats{Syncs: 5, Writes: 5}
	for _, c := range [][2]int{{20, 0}, {10_000, 0}, {20, 10_000}} {
		// Flushes in a row make the log write zeroes ahead, once.
		if got := cost(c[0], c[1]); got.Reads != 0 || got.Syncs != want.Syncs || got.Writes > want.Writes+1 {
			t.Errorf("with %d blocks and %d snapshots: %+v; want %+v", c[0], c[1], got, want)
		}
	}
}

func TestRefusalsNameTheCauseAndWriteNothing(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	r.volume("v", noise(0, 1))
	r.volume("w", nil)
	r.snapshot("v", "s")
	r.restart()
	before := r.machine.Operations()
	for _, export := range []string{"v", "v@s"} {
		d, err := r.OpenDisk(export)
		r.must(err)
		defer func() { r.must(d.Close()) }()
	}
	_, errTwice := r.CreateSnapshot("v", "s")
	_, errDefault := r.OpenDisk("")
	_, errOnly := r.RemoveDevices(r.ctx(), []string{"dev1"}, nil)
	for _, c := range []struct {
		err, kind error
		text      string
	}{
		{r.CreateVolume("a/b", 1), ErrInvalid, `'/'`},
		{r.CreateVolume("a@b", 1), ErrInvalid, `'@'`},
		{r.CreateVolume("-a", 1), ErrInvalid, "starting"},
		{r.CreateVolume(strings.Repeat("a", 129), 1), ErrInvalid, "128"},
		{r.CreateVolume("a", 0), ErrInvalid, "size"},
		{r.CreateVolume("a", MaxVolumeBytes+1), ErrInvalid, "1 PiB"},
		{r.CreateVolume("v", 1), ErrExists, "already exists"},
		{r.RenameVolume("v", "w"), ErrExists, "already exists"},
		{r.DeleteVolume("v", false), ErrExists, "--recursive"},
		{r.DeleteVolume("v", true), ErrBusy, "in use"},
		{r.DeleteVolume("", true), ErrInvalid, "empty"},
		{r.DeleteSnapshot("v", "s"), ErrBusy, "v@s"},
		{r.Rollback("v", "s"), ErrBusy, "roll back"},
		{r.ResizeVolume(r.ctx(), "v", 1), ErrBusy, "shrink"},
		{r.Clone("v", "t", "c"), ErrNotFound, `no snapshot "t"`},
		{r.tryWrite("v@s", 0, noise(0, 1)), ErrReadOnly, "read-only"},
		{errTwice, ErrExists, "already has"},
		{errDefault, ErrNotFound, `"default"`},
		{errOnly, ErrInvalid, "only device"},
	} {
		if !errors.Is(c.err, c.kind) || !strings.Contains(c.err.Error(), c.text) {
			t.Errorf("got %v; want %v that says %s", c.err, c.kind, c.text)
		}
	}
	if n := r.machine.Operations() - before; n != 0 {
		t.Errorf("%d writes or syncs", n)
	}
}

func TestAStagedVolumeIsAllOrNothing(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	stage := func(name string) *Disk {
		d, err := r.StageVolume(name, MaxVolumeBytes, 0)
		r.must(err)
		_, err = d.WriteAt(noise(len(name)*10, 2), 0)
		r.must(errors.Join(err, d.Sync()))
		return d
	}
	r.must(stage("closed").Close())
	stage("crashed")
	r.must(stage("kept").Publish(5000))
	r.cutPower()
	r.open()
	if volumes, s := r.Volumes(), r.gc(); len(volumes) != 1 || volumes[0].SizeBytes != 5000 || s.UniqueBytes != 2*BlockSize {
		t.Fatalf("volumes %+v, %d unique bytes", volumes, s.UniqueBytes)
	}
	r.must(r.ResizeVolume(r.ctx(), "kept", 2*BlockSize))
	r.expect("kept", 0, append(noise(40, 2)[:5000], make([]byte, 2*BlockSize-5000)...))
}

func TestAZombieHoldsOnlyWhatItsClonesStillSee(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	r.volume("base", noise(0, 1000))
	r.snapshot("base", "s")
	r.must(errors.Join(r.Clone("base", "s", "clone"), r.DeleteVolume("base", true), r.tryWrite("clone", 0, noise(5000, 900))))
	if s := r.gc(); s.UniqueBytes != 1000*BlockSize || r.Volumes()[0].ExclusiveBytes != 1000*BlockSize {
		t.Fatalf("status %+v, volumes %+v", s, r.Volumes())
	}
	r.expect("clone", 0, append(noise(5000, 900), noise(900, 100)...))
}

// A client that was away must not take a volume that lost its end for the one that it had.
func TestOnlyAShrinkChangesAResizedVolumesID(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	r.volume("v", noise(0, 8))
	first := r.Volumes()[0].ID
	r.must(r.ResizeVolume(r.ctx(), "v", 2<<30))
	if grown := r.Volumes()[0].ID; grown != first {
		t.Fatalf("growth changed the id from %s to %s", first, grown)
	}
	r.must(errors.Join(r.ResizeVolume(r.ctx(), "v", BlockSize), r.ResizeVolume(r.ctx(), "v", 2<<30)))
	second := r.Volumes()[0].ID
	for _, reopen := range []func(){func() { r.cutPower(); r.open() }, r.restart} {
		reopen()
		if _, err := r.OpenDiskByID(first); !errors.Is(err, ErrNotFound) {
			t.Fatalf("opening by the old id: %v", err)
		}
		d, err := r.OpenDiskByID(second)
		r.must(err)
		if r.must(d.Close()); d.ID() != second {
			t.Fatalf("the disk has the id %s, and the listing %s", d.ID(), second)
		}
	}
}
