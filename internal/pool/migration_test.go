package pool

import (
	"context"
	"errors"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
)

func (r *rig) migrate(m Migration) (MigrationStatus, error) {
	if status, err := r.StartMigration(r.ctx(), m); err != nil {
		return status, err
	}
	return r.WaitMigration(r.ctx(), nil)
}

func (r *rig) expectDevices(want ...string) {
	r.Helper()
	var got []string
	for _, d := range r.Devices() {
		if got = append(got, d.State); d.State == "drained" && d.UsedBytes != 0 {
			r.Errorf("device %+v", d)
		}
	}
	if !slices.Equal(got, want) {
		r.Fatalf("devices are %v; want %v", got, want)
	}
}

func TestDrainedDevicesStayClosedUntilReopened(t *testing.T) {
	r := newRig(t, Options{}, 32*mib, 32*mib, 64*mib, 64*mib)
	r.volume("v", noise(0, 5000))
	r.must(r.tryWrite("v", 100*mib, noise(1<<20, 16000)))
	r.must(r.use("v", func(d *Disk) error { return d.Trim(100*mib, 40*mib) }))
	r.gc()
	before := r.stores.Log.Usage(3).LiveBytes
	if status, err := r.migrate(Migration{From: []string{"dev1", "dev2"}, To: []string{"dev4"}}); err != nil || status.State != "done" || status.MovedBytes == 0 {
		t.Fatalf("%+v, %v", status, err)
	}
	if r.stores.Log.Usage(3).LiveBytes != before {
		t.Error("dev3 received data")
	}
	r.restart()
	r.must(r.tryWrite("v", 200*mib, noise(1<<21, 1000)))
	r.expectDevices("drained", "drained", "open", "open")
	r.must(r.ReopenDevice("dev2"))
	r.expectDevices("drained", "open", "open", "open")
	r.expect("v", 0, noise(0, 5000))
}

func TestAMigrationIsRefusedOnlyIfItCannotFit(t *testing.T) {
	r := newRig(t, Options{}, 64*mib, 64*mib)
	const blocks = 18000
	r.volume("v", noise(0, blocks))
	_, err := r.migrate(Migration{From: []string{"dev1"}})
	if !errors.Is(err, ErrNoSpace) {
		t.Fatalf("got %v", err)
	}
	r.expectDevices("open", "open")
	mebibytes, _ := strconv.ParseFloat(regexp.MustCompile(`([\d.]+) MiB are missing`).FindStringSubmatch(err.Error())[1], 64)
	missing := int64((mebibytes + 0.05) * mib)
	// Scattered trims of that much leave no segment empty, and no gc follows.
	r.must(r.use("v", func(d *Disk) (err error) {
		for i := int64(0); i <= missing/BlockSize && err == nil; i++ {
			err = d.Trim(i*7919%blocks*BlockSize, BlockSize)
		}
		return err
	}))
	_, err = r.migrate(Migration{From: []string{"dev1"}})
	r.must(err)
	r.expectDevices("drained", "open")
}

func TestAMigrationResumesAfterACrashAndCanBeCancelled(t *testing.T) {
	r := newRig(t, Options{}, 64*mib, 64*mib)
	r.volume("v", noise(0, 5000))
	_, err := r.StartMigration(r.ctx(), Migration{From: []string{"dev2"}})
	r.must(err)
	if _, err := r.StartMigration(r.ctx(), Migration{From: []string{"dev1"}}); !errors.Is(err, ErrBusy) {
		t.Errorf("a second migration: %v", err)
	}
	r.must(r.CancelMigration())
	r.expectDevices("open", "open")

	_, err = r.StartMigration(r.ctx(), Migration{From: []string{"dev1"}})
	r.must(err)
	r.cutPower()
	r.options.Background = true
	r.open()
	for r.MigrationStatus().State == "running" {
		runtime.Gosched()
	}
	r.expectDevices("drained", "open")
	r.expect("v", 0, noise(0, 5000))
	// Both copies of the manifest are on dev2 now.
	if _, err := Open(membersOf(r.disks[0].Copy()), Options{}); !errors.Is(err, ErrNotFound) || !strings.Contains(err.Error(), "dev2 is missing") {
		t.Errorf("opening without dev2: %v", err)
	}
}

func TestADrainGoesPastABadBlockAndNamesItsOwners(t *testing.T) {
	r := newRig(t, Options{}, 64*mib, 64*mib)
	r.volume("v", noise(0, 3000))
	r.snapshot("v", "s")
	bad := r.ref("v", 100).Address
	r.spoil(bad + 9)
	from := r.stores.Members.Layout().Members[bad.Device()-1].Name
	status, err := r.RemoveDevices(r.ctx(), []string{from}, nil)
	want := []Owner{
		{Device: from, DeviceOffset: bad.Offset(), StoredBytes: BlockSize, Volume: "v", Snapshot: "s", Offset: 100 * BlockSize, Length: BlockSize},
		{Device: from, DeviceOffset: bad.Offset(), StoredBytes: BlockSize, Volume: "v", Snapshot: "", Offset: 100 * BlockSize, Length: BlockSize},
	}
	if !errors.Is(err, ErrDamaged) || !slices.Equal(status.Damage, want) {
		t.Fatalf("%+v, %v", status, err)
	}
	if _, err := r.tryRead("v", 100*BlockSize, BlockSize); !errors.Is(err, ErrDamaged) {
		t.Fatalf("reading the bad block: %v", err)
	}
	r.restart()
	r.volume("other", noise(100, 1))
	_, err = r.RemoveDevices(r.ctx(), []string{from}, nil)
	r.must(err)
	r.expect("v@s", 0, noise(0, 3000))
}

func TestShrinkingDrainsTheTail(t *testing.T) {
	r := newRig(t, Options{}, 128*mib)
	r.volume("v", noise(0, 20000))
	r.must(r.use("v", func(d *Disk) error { return d.Trim(0, 15000*BlockSize) }))
	_, err := r.ResizeDevice(r.ctx(), "dev1", 40*mib+123, nil)
	r.must(err)
	r.restart()
	r.expectDevices("open")
	if size, _ := r.stores.Members.Layout().Members[0].Device.Size(); size != 40*mib+123 {
		t.Errorf("the device has %d bytes", size)
	}
	r.expect("v", 15000*BlockSize, noise(15000, 5000))
}

func TestOwnersJoinsBlocksAndTakesAnyRange(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	r.volume("v", noise(0, 10))
	r.snapshot("v", "s")
	r.must(r.use("v", func(d *Disk) error { return d.Trim(4*BlockSize, BlockSize) }))
	at := r.ref("v", 0).Address.Offset()
	var got []Owner
	for o, err := range r.Owners(r.ctx(), "dev1", Range{Start: at + 2*BlockSize - 1, End: at + 7*BlockSize + 1}) {
		r.must(err)
		got = append(got, o)
	}
	owner := func(snapshot string, first, blocks int64) Owner {
		return Owner{Device: "dev1", DeviceOffset: at + first*BlockSize, StoredBytes: blocks * BlockSize, Volume: "v", Snapshot: snapshot, Offset: first * BlockSize, Length: blocks * BlockSize}
	}
	slices.SortStableFunc(got, func(a, b Owner) int { return len(a.Snapshot) - len(b.Snapshot) })
	if want := []Owner{owner("", 1, 3), owner("", 5, 3), owner("s", 1, 7)}; !slices.Equal(got, want) {
		t.Fatalf("got %+v\nwant %+v", got, want)
	}
}

func TestStatusIsConsistentWhileDevicesComeAndGoAtOnce(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	ctx, stop := context.WithCancel(t.Context())
	var group sync.WaitGroup
	for range 8 {
		group.Go(func() {
			for ctx.Err() == nil {
				if devices := r.Status().Devices; len(devices) > 2 || devices[0].Name != "dev1" {
					t.Errorf("the devices are %+v", devices)
				}
			}
		})
	}
	defer group.Wait()
	defer stop()
	for range 100 {
		_, err := r.AddDevice(membersOf(r.machine.NewDisk(16 * mib))[0], "passing")
		r.must(err)
		_, err = r.RemoveDevices(r.ctx(), []string{"passing"}, nil)
		r.must(err)
	}
}

func TestAPausedMigrationShowsWhatHasMoved(t *testing.T) {
	r := newRig(t, Options{}, 64*mib, 64*mib)
	r.volume("v", noise(0, 5000))
	_, err := r.StartMigration(r.ctx(), Migration{From: []string{"dev1"}, RateBytes: 4 * mib})
	r.must(err)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	before, _ := r.WaitMigration(ctx, func(done, _ int64) {
		if done > 0 {
			stop()
		}
	})
	r.restart()
	if s := r.MigrationStatus(); s.State != "paused" || before.MovedBytes == 0 || s.MovedBytes < before.MovedBytes {
		t.Errorf("the migration was %+v, and after a restart is %+v", before, s)
	}
}
