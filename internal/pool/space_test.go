package pool

import (
	"errors"
	"math/rand/v2"
	"strings"
	"testing"
)

// fillUp writes new blocks until the pool refuses, and returns how many fit.
func (r *rig) fillUp(volume string) (blocks int) {
	r.Helper()
	for ; ; blocks += 64 {
		if err := r.tryWrite(volume, int64(blocks)*BlockSize, noise(blocks, 64)); err != nil {
			if !errors.Is(err, ErrNoSpace) || r.Status().ReadOnly {
				r.Fatal(err)
			}
			return blocks
		}
	}
}

func TestAFullPoolCanAlwaysBeFreed(t *testing.T) {
	for name, free := range map[string]func(*rig) error{
		"trim":   func(r *rig) error { return r.use("v", func(d *Disk) error { return d.Trim(8*mib, 8*mib) }) },
		"delete": func(r *rig) error { return r.DeleteSnapshot("old", "s") },
		"grow": func(r *rig) error {
			_, err := r.ResizeDevice(r.ctx(), "dev1", 80*mib, nil)
			return err
		},
		"add": func(r *rig) error {
			_, err := r.AddDevice(membersOf(r.machine.NewDisk(16 * mib))[0], "")
			return err
		},
		"scattered trims": func(r *rig) error {
			return r.use("v", func(d *Disk) (err error) {
				for off := int64(BlockSize); off < 40*mib && err == nil; off += 5 * BlockSize {
					err = errors.Join(d.Trim(off, BlockSize), d.Sync())
				}
				return err
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Options{}, 64*mib)
			r.volume("old", noise(1<<20, 2048))
			r.snapshot("old", "s")
			r.must(r.use("old", func(d *Disk) error { return d.Trim(0, 1<<30) }))
			r.volume("v", nil)
			capacity := r.Status().CapacityBytes
			if filled := int64(r.fillUp("v")+64+2048) * BlockSize; filled < capacity {
				t.Fatalf("full at %d bytes of a capacity of %d", filled, capacity)
			}
			r.cutPower()
			r.open()
			if s := r.gc(); s.FreeBytes > mib || len(s.Warnings) != 1 {
				t.Fatalf("status %+v", s)
			}
			r.restart()
			r.expect("v", 0, noise(0, 1))
			r.must(free(r))
			r.must(r.tryWrite("v", 512*mib, noise(1<<21, 1024)))
		})
	}
}

func TestOverwritesGoOnNearlyFull(t *testing.T) {
	r, random := newRig(t, Options{Background: true}, 64*mib), rand.New(rand.NewPCG(1, 1))
	blocks := int(r.Status().CapacityBytes / BlockSize * 95 / 100)
	want := noise(0, blocks)
	r.volume("v", want)
	r.must(r.use("v", func(d *Disk) (err error) {
		for i := 0; i < 6000 && err == nil; i++ {
			off := random.IntN(blocks) * BlockSize
			copy(want[off:], noise(blocks+i, 1))
			_, err = d.WriteAt(want[off:][:BlockSize], int64(off))
		}
		return err
	}))
	if r.expect("v", 0, want); r.Counters().BytesRelocated == 0 {
		t.Fatal("the cleaner never ran")
	}
}

func TestFreedSpaceGoesBackToTheHost(t *testing.T) {
	r := newRig(t, Options{}, 128*mib)
	r.volume("v", noise(0, 12000))
	r.must(r.use("v", func(d *Disk) error { return d.Trim(0, 1<<30) }))
	if s := r.gc(); r.disks[0].AllocatedBytes() > 4*mib || s.MetadataBytes > 64<<10 {
		t.Fatalf("%d bytes are allocated; status %+v", r.disks[0].AllocatedBytes(), s)
	}
}

func TestAFullHostRefusesWritesAndLosesNothing(t *testing.T) {
	r := newRig(t, Options{}, 128*mib)
	r.volume("v", noise(0, 100))
	r.disks[0].SetHostLimit(r.disks[0].AllocatedBytes() + 2*mib)
	if err := r.tryWrite("v", mib, noise(1000, 2000)); !errors.Is(err, ErrNoSpace) || !strings.Contains(err.Error(), "file system under") {
		t.Fatalf("got %v", err)
	}
	r.disks[0].SetHostLimit(0)
	r.must(r.tryWrite("v", mib, noise(1000, 2000)))
	r.expect("v", 0, noise(0, 100))
}

func TestDefragSettles(t *testing.T) {
	r, random := newRig(t, Options{}, 128*mib), rand.New(rand.NewPCG(1, 1))
	const blocks = 2000
	r.volume("a", nil)
	r.volume("b", nil)
	// b has a's blocks backwards, and then its own.
	for _, i := range random.Perm(blocks) {
		r.must(errors.Join(r.tryWrite("a", int64(i)*BlockSize, noise(i, 1)), r.tryWrite("b", int64(blocks-1-i)*BlockSize, noise(i, 1)),
			r.tryWrite("b", int64(blocks+i)*BlockSize, noise(blocks+i, 1))))
	}
	r.snapshot("a", "s")
	first, err := r.Defrag(r.ctx(), []string{"a", "b"}, nil)
	r.must(err)
	if first[0].FragmentsBefore < blocks-5 || first[0].FragmentsAfter > 9 || first[1].MovedBytes != blocks*BlockSize {
		t.Errorf("first run: %+v", first)
	}
	if s := r.gc(); s.UniqueBytes != 2*blocks*BlockSize {
		t.Errorf("status %+v", s)
	}
	if second, err := r.Defrag(r.ctx(), []string{"a", "b"}, nil); err != nil || second[0].MovedBytes+second[1].MovedBytes != 0 {
		t.Errorf("second run: %+v, %v", second, err)
	}
	r.expect("a@s", 0, noise(0, blocks))
	r.volume("c", noise(0, blocks))
	if s := r.gc(); s.UniqueBytes != 2*blocks*BlockSize {
		t.Errorf("after writing the moved content again: %+v", s)
	}
}
