package pool

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/label"
)

func TestOpenNamesWhatIsWrongWithTheDevices(t *testing.T) {
	r, other := newRig(t, Options{}, 32*mib, 32*mib), newRig(t, Options{}, 32*mib)
	r.volume("v", noise(0, 3000))
	r.must(r.Close())
	stale := r.disks[1].Copy()
	r.open()
	r.must(errors.Join(r.CreateVolume("w", 1), r.Close()))
	one, two, short := r.disks[0], r.disks[1], r.disks[1].Copy()
	r.must(short.Open().Resize(31 * mib))
	before := one.Stats().Writes
	for want, disks := range map[string][]*simdisk.Disk{
		"dev1 is missing":               {two},
		"dev2 is missing":               {one},
		"dev2 at disk1 is a stale copy": {one, stale},
		"dev2 at disk0 is truncated":    {short, one},
		"dev2 is given twice":           {one, two, two.Copy()},
		"different pools":               {one, two, other.disks[0].Copy()},
		"no device of a pool":           {r.machine.NewDisk(32 * mib)},
	} {
		if _, err := Open(membersOf(disks...), Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v; want %q", err, want)
		}
	}
	if one.Stats().Writes != before {
		t.Error("a refusal wrote to a device")
	}
	one.Overwrite(make([]byte, label.AreaBytes), 0)
	r.disks = []*simdisk.Disk{two, one}
	r.open()
	r.expect("v", 0, noise(0, 3000))
}

func TestACleanPoolIsOnlyReadUntilSomethingChanges(t *testing.T) {
	r := newRig(t, Options{}, 32*mib)
	r.volume("v", noise(0, 10))
	r.must(r.Close())
	before := r.disks[0].Stats().Writes
	r.open()
	r.expect("v", 0, noise(0, 10))
	if r.restart(); r.disks[0].Stats().Writes != before {
		t.Fatal("opening, reading and closing wrote to the device")
	}
}

func TestDegradedOffersWhatCanBeProved(t *testing.T) {
	for gone := range 2 {
		for _, crashed := range []bool{false, true} {
			r := newRig(t, Options{}, 64*mib, 64*mib)
			r.damaged = true
			r.volume("v", noise(0, 4000))
			r.snapshot("v", "s")
			r.restart()
			if r.must(r.tryWrite("v", 0, noise(4000, 3000))); crashed {
				r.cutPower()
			} else {
				r.must(r.Close())
			}
			r.disks, r.options.Degraded = []*simdisk.Disk{r.disks[1-gone]}, true
			before := r.disks[0].Stats().Writes
			r.open()
			right := 0
			for i := range 4000 {
				if got, err := r.tryRead("v@s", int64(i)*BlockSize, BlockSize); err == nil && bytes.Equal(got, noise(i, 1)) {
					right++
				} else if err == nil {
					t.Fatalf("block %d is wrong", i)
				}
			}
			if report, err := r.Scrub(r.ctx(), 0, nil); err == nil && len(report.Damage) == 0 || err != nil && !errors.Is(err, ErrDamaged) {
				t.Errorf("scrub: %+v, %v", report, err) // the Backlog may be lost too
			}
			// After a crash, the journal may have gone on in the lost device.
			d, err := r.OpenDisk("v")
			if right < 1000 || right == 4000 || errors.Is(err, ErrDamaged) != crashed || !crashed && !d.ReadOnly() {
				t.Errorf("without dev%d, crashed %v: %d blocks are right; opening the volume: %v", gone+1, crashed, right, err)
			}
			if r.must(r.Close()); r.disks[0].Stats().Writes != before {
				t.Error("a degraded pool wrote to a device")
			}
		}
	}
}

func TestLosingTheJournalMustBeAskedFor(t *testing.T) {
	r := newRig(t, Options{}, 32*mib)
	r.volume("v", noise(0, 1))
	r.must(errors.Join(r.tryWrite("v", BlockSize, noise(1, 1)), r.tryWrite("v", 2*BlockSize, noise(2, 1))))
	header := r.ref("v", 1).Address - 60
	r.cutPower()
	r.spoil(header)
	if _, err := Open(membersOf(r.disks...), Options{}); !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "--accept-loss") {
		t.Fatalf("got %v", err)
	}
	r.options.AcceptJournalLoss = true
	r.open()
	r.expect("v", 0, append(noise(0, 1), make([]byte, 2*BlockSize)...))
}

func TestCreateRefusesBeforeItWrites(t *testing.T) {
	machine := simdisk.NewMachine(1)
	for want, c := range map[string]struct {
		compression string
		sizes       []int64
	}{
		"disk1 is too small":  {"", []int64{64 * mib, 15 * mib}},
		"a pool needs 32 MiB": {"", []int64{16 * mib}},
		"unknown compression": {"lz4", []int64{64 * mib}},
	} {
		var disks []*simdisk.Disk
		for _, size := range c.sizes {
			disks = append(disks, machine.NewDisk(size))
		}
		if err := Create(membersOf(disks...), Config{Compression: c.compression}); !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v; want %q", err, want)
		}
	}
	if machine.Operations() != 0 {
		t.Error("a refusal wrote to a device")
	}
}

func TestARestoredCopyOfTheDevicesBreaksTheContinuityOnce(t *testing.T) {
	r := newRig(t, Options{Witness: new(simWitness)}, 64*mib)
	r.volume("v", noise(0, 1))
	first := r.Continuity()
	r.must(r.Close())
	backup := r.disks[0].Copy()
	r.open()
	for i := range 3 {
		r.must(r.tryWrite("v", 0, noise(1+i, 1)))
		if r.restart(); r.Continuity() != first {
			t.Fatal("a clean restart broke the continuity")
		}
	}
	r.must(r.Close())
	r.disks[0] = backup
	r.open()
	second := r.Continuity()
	if r.restart(); second == first || r.Continuity() != second {
		t.Fatalf("the continuity went from %s to %s, and then to %s", first, second, r.Continuity())
	}
}

func TestOwnersOfALostDeviceAreNamedWithoutTheBacklog(t *testing.T) {
	for gone := range 2 {
		r := newRig(t, Options{}, 64*mib, 64*mib)
		for i := range 4 {
			r.volume(fmt.Sprint("v", i), noise(1000*i, 1500))
			r.snapshot(fmt.Sprint("v", i), "s")
			r.must(r.core.Checkpoint())
		}
		owners := func() (all []Owner) {
			for o, err := range r.Owners(r.ctx(), fmt.Sprint("dev", 1+gone), Range{}) {
				r.must(err)
				all = append(all, o)
			}
			return all
		}
		want := owners()
		r.must(r.Close())
		r.disks, r.options.Degraded, r.damaged = []*simdisk.Disk{r.disks[1-gone]}, true, true
		if r.open(); len(want) == 0 || !slices.Equal(owners(), want) {
			t.Fatalf("without dev%d its owners are %v; want %v", 1+gone, owners(), want)
		}
	}
}
