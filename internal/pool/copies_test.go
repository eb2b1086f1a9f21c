package pool

import (
	"context"
	"errors"
	"hash/crc32"
	"maps"
	"path/filepath"
	"slices"
	"testing"

	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/device/simdisk"
)

// wantSurvival opens copies of a rig's disks, as a power cut could leave them,
// without each in turn.
func (r *rig) wantSurvival(verify func(*rig)) {
	r.Helper()
	for lost := range r.disks {
		var left []*simdisk.Disk
		for _, disk := range slices.Delete(slices.Clone(r.disks), lost, lost+1) {
			left = append(left, disk.Copy())
		}
		survivor := &rig{T: r.T, machine: r.machine, disks: left}
		survivor.open()
		verify(survivor)
		survivor.stores.Jobs.Stop()
	}
}

// checksums reads every export.
func (r *rig) checksums() map[string]uint32 {
	sums, piece := map[string]uint32{}, make([]byte, mib)
	for _, image := range maps.Clone(r.catalog().Images()) {
		r.must(r.use(image.Export(), func(d *Disk) (err error) {
			for off := int64(0); off < image.SizeBytes && err == nil; off += mib {
				part := piece[:min(mib, image.SizeBytes-off)]
				_, err = d.ReadAt(part, off)
				sums[image.Export()] = crc32.Update(sums[image.Export()], crc32.IEEETable, part)
			}
			return err
		}))
	}
	return sums
}

func TestFirstFormatIsConvertedThroughEveryCrash(t *testing.T) {
	copyOfFixture := loadFixture(t, filepath.Join("testdata", "format-1")).copy
	whole := copyOfFixture()
	whole.open()
	want := whole.checksums()
	whole.must(whole.Close())
	verify := func(r *rig) {
		if got := r.checksums(); !maps.Equal(got, want) {
			t.Fatalf("it reads as %v; want %v", got, want)
		}
	}

	for point, finished := 1, false; !finished; point++ {
		r := copyOfFixture()
		r.machine.CutAfter(point)
		p, err := Open(membersOf(r.disks...), r.options)
		if err == nil {
			err = p.SetCopies(r.ctx(), 2, nil)
			p.stores.Jobs.Stop()
		}
		if finished = !r.machine.Down(); finished {
			r.must(err)
			t.Logf("%d crash points", point-1)
		}
		r.machine.Cut()
		r.machine.CutAfter(0)
		r.open()
		r.must(r.SetCopies(r.ctx(), 2, nil))
		if s := r.Status(); s.Copies != 2 || s.UnderprotectedBytes != 0 {
			t.Fatalf("after a crash at %d: %+v", point, s)
		}
		r.expectFindings(false)
		if verify(r); finished || point%16 == 0 {
			r.wantSurvival(verify)
		}
		if finished {
			r.must(r.SetCopies(r.ctx(), 1, nil))
			verify(r)
		}
		r.stores.Jobs.Stop()
	}
}

// watchedDevice calls look before each write.
type watchedDevice struct {
	device.Device
	look func()
}

func (d watchedDevice) WriteAt(p []byte, off int64) error {
	d.look()
	return d.Device.WriteAt(p, off)
}

// Once status says that all is protected, a device may go at that very instant.
func TestProtectionIsReportedOnlyOnceItIsDurable(t *testing.T) {
	r := newRig(t, Options{}, 32*mib, 32*mib)
	r.must(r.SetCopies(r.ctx(), 2, nil))
	data := noise(0, 600)
	r.volume("v", noise(1000, 600))
	r.disks[0].Die()
	r.must(r.tryWrite("v", 0, data))
	r.must(r.Close())
	r.disks[0].Revive()

	watching, looks := false, 0
	look := func() {
		if looks++; watching && r.Status().UnderprotectedBytes == 0 {
			r.wantSurvival(func(survivor *rig) { survivor.expect("v", 0, data) })
		}
	}
	var members []Member
	for _, m := range membersOf(r.disks...) {
		members = append(members, Member{Path: m.Path, Device: &watchedDevice{m.Device, look}})
	}
	p, err := Open(members, r.options)
	r.must(err)
	r.Pool, watching = p, true
	r.must(r.inJob(r.protector.Protect))
	if look(); r.Status().UnderprotectedBytes != 0 {
		t.Errorf("after %d writes: %+v", looks, r.Status())
	}
}

func TestCheckMapTellsALostPageFromALostBlock(t *testing.T) {
	r := newRig(t, Options{}, 32*mib, 32*mib)
	r.damaged = true
	r.volume("v", noise(0, 10))
	r.spoil(r.ref("v", 1).Address)
	for _, lost := range []bool{false, true} {
		if r.restart(); lost {
			r.spoilRun(r.stores.MapTable, 2)
			r.restart()
		}
		r.must(r.use("v", func(d *Disk) error {
			if end, err := d.CheckMap(BlockSize); end != mib || lost != (err != nil) {
				t.Errorf("with the page lost: %v, it ends at %d: %v", lost, end, err)
			}
			return nil
		}))
	}
}

func TestLookingForAHungDeviceEndsWithItsJob(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	r := newRig(t, Options{Reopen: func(string) (device.Device, error) {
		cancel()
		<-t.Context().Done()
		return nil, device.ErrUnreachable
	}}, 32*mib, 32*mib)
	r.must(r.SetCopies(r.ctx(), 2, nil))
	r.disks[0].Die()
	r.volume("v", noise(0, 1))
	job := r.stores.Jobs.Begin(ctx, jobs.Unlisted, jobs.Ordinary, nil)
	defer job.End()
	if err := r.keeper.LookForDevices(job); !errors.Is(err, context.Canceled) {
		t.Errorf("it ended with %v", err)
	}
}

func TestACheckpointThatOnlyAMissingDeviceHasDoesNotReturnWithIt(t *testing.T) {
	base := newRig(t, Options{}, 24*mib, 24*mib, 24*mib, 24*mib)
	base.must(base.SetCopies(base.ctx(), 2, nil))
	base.volume("v", noise(0, 300))
	base.must(base.core.Checkpoint())
	base.must(base.tryWrite("v", 300*BlockSize, noise(300, 300)))
	// The next record reaches only the first device.
	const recordsAt, recordsBytes = BlockSize, 2 * BlockSize
	var before [4][2][recordsBytes]byte
	areas := [2]int64{recordsAt, 24*mib - 64<<10 + recordsAt}
	for i, disk := range base.disks {
		for end, off := range areas {
			disk.Peek(before[i][end][:], off)
		}
	}
	base.must(base.core.Checkpoint())
	base.cutPower()
	base.damaged = true
	for i, disk := range base.disks[1:] {
		for end, off := range areas {
			disk.Overwrite(before[i+1][end][:], off)
		}
	}

	for point, finished := 1, false; !finished; point++ {
		r := &rig{T: t, machine: base.machine}
		for _, disk := range base.disks {
			r.disks = append(r.disks, disk.Copy())
		}
		others := membersOf(r.disks[1:]...)
		r.machine.KillAfter(point)
		if p, err := Open(others, r.options); err == nil {
			p.stores.Jobs.Stop()
		}
		finished = !r.machine.Down()
		r.machine.Kill()
		r.machine.CutAfter(0)
		r.open()
		r.expect("v", 0, noise(0, 600))
		r.expectFindings(false)
		r.stores.Jobs.Stop()
	}
}
