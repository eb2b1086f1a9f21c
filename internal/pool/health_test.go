package pool

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"dedupvol/allocator"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/stores"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/segment"
)

// newMirror is newRig for a pool of two copies, on the machine's clock.
func newMirror(t *testing.T, devices int) *rig {
	r := newRig(t, Options{}, slices.Repeat([]int64{64 * mib}, devices)...)
	r.must(r.SetCopies(r.ctx(), 2, nil))
	r.options.Clock = r.machine
	r.restart()
	return r
}

func (r *rig) clearErrors() { r.must(r.ClearErrors(r.stores.Members.Layout().Names(nil))) }

func (r *rig) expectHealthy() {
	r.Helper()
	for _, d := range r.Devices() {
		if d.State != "open" || d.Errors != (media.Errors{}) || d.Slow {
			r.Fatalf("%+v", d)
		}
	}
	if s := r.Status(); s.ReadOnly || len(s.Warnings) > 0 {
		r.Fatalf("read-only is %v, and the warnings are %q", s.ReadOnly, s.Warnings)
	}
}

func TestRefusedAdviceIsNoFailure(t *testing.T) {
	for _, r := range []*rig{newRig(t, Options{}, 64*mib), newMirror(t, 2)} {
		r.machine.SetFaults(simdisk.Faults{Advice: 1})
		r.volume("v", noise(0, 2000))
		r.must(r.DeleteVolume("v", false))
		r.gc()
		if r.expectHealthy(); r.Counters().DiscardsRefused == 0 {
			t.Error("no discard was refused")
		}
	}
}

// fillHost leaves a checkpoint to do that needs more of the first disk's host than there is.
func (r *rig) fillHost() (want []byte) {
	want = noise(0, 100)
	r.volume("v", want)
	for _, e := range slices.Concat(r.stores.Space.Census().Spare, r.stores.Space.Census().Free) {
		r.must(r.stores.Media.Discard(e)) // as on a file system that cannot set storage aside
	}
	r.disks[0].SetHostLimit(r.disks[0].AllocatedBytes())
	return want
}

func TestACheckpointWaitsForRoomOnAFullHost(t *testing.T) {
	single := newRig(t, Options{}, 64*mib)
	single.options.Clock = single.machine
	single.restart()
	for _, r := range []*rig{single, newMirror(t, 2)} {
		r.stores.Media.Patient.Store(true)
		want := r.fillHost()
		r.disks[0].FreeHostAfter(time.Minute)
		began := r.machine.Now()
		if r.must(r.core.Checkpoint()); r.machine.Now().Sub(began) < time.Minute {
			t.Fatal("the checkpoint found room at once")
		}
		r.expectHealthy()
		r.restart()
		r.expect("v", 0, want)
	}
}

func TestAFullHostRefusesWritesWhileACheckpointWaits(t *testing.T) {
	r := newRig(t, Options{Background: true}, 64*mib)
	want := r.fillHost()
	done := make(chan error)
	go func() { done <- r.core.Checkpoint() }()
	for !r.warns("the storage under dev1 is full") {
		time.Sleep(time.Millisecond)
	}
	if err := r.tryWrite("v", 0, noise(500, 1)); !errors.Is(err, ErrNoSpace) {
		t.Errorf("a write got %v", err)
	}
	r.expect("v", 0, want)
	r.disks[0].SetHostLimit(0)
	r.must(errors.Join(<-done, r.tryWrite("v", 0, noise(500, 1))))
	r.expectHealthy()
}

func TestAFullHostIsNoFailedDeviceWithoutAServer(t *testing.T) {
	r := newMirror(t, 2)
	want := r.fillHost()
	if err := r.Close(); !errors.Is(err, ErrNoSpace) {
		t.Errorf("closing: %v", err)
	}
	r.disks[0].SetHostLimit(0)
	r.open()
	r.expectHealthy()
	r.expect("v", 0, want)
}

func TestAMirrorGoesOnWithoutADeviceWhoseHostStaysFull(t *testing.T) {
	r := newMirror(t, 2)
	r.stores.Media.Patient.Store(true)
	r.fillHost()
	r.must(r.core.Checkpoint())
	if d := r.Devices()[0]; d.State != "missing" || d.Write != 0 || !r.warns("has been full") {
		t.Errorf("%+v, with the warnings %q", d, r.Status().Warnings)
	}
}

func TestErrorsAndTheLastScrubAreKeptUntilCleared(t *testing.T) {
	r := newMirror(t, 2)
	r.volume("v", noise(0, 100))
	bad := r.ref("v", 7).Address
	r.gc()
	r.spoil(bad + 3)
	if r.Status().LastScrub != nil {
		t.Error("there has been no scrub")
	}
	_, err := r.Scrub(r.ctx(), 0, nil)
	r.must(err)
	r.cutPower()
	r.open()
	hurt, last := bad.Device()-1, r.Status().LastScrub
	if d := r.Devices()[hurt]; d.Checksum != 1 || !r.warns(d.Name+" has had 0 read, 0 write and 1 checksum") {
		t.Errorf("%+v, with the warnings %q", d, r.Status().Warnings)
	}
	if last == nil || last.Ended.IsZero() || last.Blocks != 100 || last.MendedCopies != 1 || last.Devices[hurt].MendedCopies != 1 ||
		last.Devices[hurt].ChecksumErrors != 1 || last.Devices[1-hurt].ChecksumErrors != 0 {
		t.Errorf("the last scrub is %+v", last)
	}
	if err := r.ClearErrors([]string{"dev1", "dev2", "dev9"}); !errors.Is(err, ErrNotFound) || r.Devices()[hurt].Checksum != 1 {
		t.Errorf("with a wrong name: %v, leaving %+v", err, r.Devices())
	}
	r.must(r.ClearErrors([]string{"dev1", "dev2"}))
	r.restart()
	r.expectHealthy()
}

func TestAnErrorThatOnlyAReadMetIsKept(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	r.volume("v", noise(0, 10))
	r.restart()
	r.machine.SetFaults(simdisk.Faults{Read: 1})
	if _, err := r.tryRead("v", 0, BlockSize); err == nil {
		t.Fatal("the read succeeded")
	}
	r.machine.SetFaults(simdisk.Faults{})
	if r.restart(); r.Devices()[0].Read == 0 {
		t.Errorf("%+v", r.Devices())
	}
}

// slowDown makes the first disk answer in 1.5 s, and works until the pool has named it.
func (r *rig) slowDown() {
	r.disks[0].SetDelay(1500 * time.Millisecond)
	for range 4 {
		r.must(r.core.Checkpoint())
	}
	if r.must(r.keeper.HealthWatch()(r.ctx(), true)); !r.Devices()[0].Slow || r.Devices()[1].Slow || !r.warns("dev1 is slow") {
		r.Fatalf("%+v, with the warnings %q", r.Devices(), r.Status().Warnings)
	}
}

func TestClientsAvoidASlowDeviceWhileTheOthersCanHoldAllCopies(t *testing.T) {
	r := newMirror(t, 3)
	old := noise(0, 3000)
	r.volume("v", old)
	r.slowDown()
	before := r.disks[0].Stats()
	r.must(r.tryWrite("v", 100*mib, noise(5000, 1000)))
	if r.expect("v", 0, old); r.disks[0].Stats() != before || r.Status().UnderprotectedBytes > 0 {
		t.Errorf("the slow disk went from %+v to %+v, in %+v", before, r.disks[0].Stats(), r.Status())
	}
	r.disks[0].SetDelay(0)
	r.machine.Sleep(r.ctx(), time.Minute)
	r.must(r.keeper.HealthWatch()(r.ctx(), true))
	r.expectHealthy()
}

func TestASlowDeviceKeepsGettingTheCopiesThatNoOtherCanHold(t *testing.T) {
	r := newMirror(t, 2)
	r.slowDown()
	want := noise(0, 1000)
	if r.volume("v", want); r.Status().UnderprotectedBytes > 0 || !r.warns("flushes wait for it") {
		t.Errorf("%+v", r.Status())
	}
	r.wantSurvival(func(left *rig) { left.expect("v", 0, want) })
}

func TestVerifiedDuplicatesHealARottenBlock(t *testing.T) {
	text := bytes.Repeat([]byte("compressible"), BlockSize)[:10*BlockSize]
	for name, want := range map[string][]byte{"plain": noise(0, 10), "compressed": text} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Options{}, 64*mib)
			r.volume("old", want)
			r.must(r.SetVerifyDuplicates(true))
			r.restart()
			r.spoil(r.ref("old", 1).Address + 9)
			r.volume("new", want)
			r.expect("new", 0, want)
			stored := r.gc().UniqueBytes
			if r.expect("old", 0, want); r.ref("old", 1) != r.ref("new", 1) || r.Counters().BadBlocks > 0 || stored > 10*BlockSize {
				t.Errorf("the block is not healed and shared: %+v", r.Status())
			}
		})
	}
}

// liar returns garbage for all that is read of a range, and can hold one such read up.
type liar struct {
	device.Device
	lies atomic.Pointer[allocator.Extent]
	hold chan chan struct{}
}

func (l *liar) TryReadAt([]byte, int64) bool       { return false }
func (l *liar) ReadOnce(p []byte, off int64) error { return l.ReadAt(p, off) }

func (l *liar) ReadAt(p []byte, off int64) error {
	err := l.Device.ReadAt(p, off)
	if e := l.lies.Load(); e != nil && e.Contains(allocator.At(e.Start.Device(), off)) {
		select {
		case release := <-l.hold:
			release <- struct{}{}
			<-release
		default:
		}
		clear(p)
	}
	return err
}

func TestAReadFindsTheOtherCopyOfASegmentThatIsBeingFreed(t *testing.T) {
	r := newMirror(t, 2)
	want := noise(0, 1)
	r.volume("v", want)
	r.gc()
	at := r.ref("v", 0).Address
	r.must(r.Close())
	devices := membersOf(r.disks...)
	first := &liar{Device: devices[at.Device()-1].Device, hold: make(chan chan struct{}, 1)}
	devices[at.Device()-1].Device = first
	p, err := Open(devices, Options{})
	r.must(err)
	r.Pool = p
	first.lies.Store(new(allocator.Span(at, 1)))
	release, done := make(chan struct{}), make(chan error)
	first.hold <- release
	got := make([]byte, BlockSize)
	d, err := r.OpenDisk("v")
	r.must(err)
	go func() { _, err := d.ReadAt(got, 0); done <- errors.Join(err, d.Close()) }()
	<-release
	go func() { done <- r.inJob(func(job *jobs.Job) error { return r.cleaner.Resummarize(job, at) }) }()
	for r.stores.Segments.Get(at).State != segment.Free {
		time.Sleep(time.Millisecond)
	}
	close(release)
	if r.must(errors.Join(<-done, <-done)); !bytes.Equal(got, want) {
		t.Error("the read is wrong")
	}
	first.lies.Store(nil)
}

// TestOneCopyIsDamagedConcurrently keeps filling one device's segments with garbage, under
// readers, a writer, gc and drains. It is for the race detector too.
func TestOneCopyIsDamagedConcurrently(t *testing.T) {
	const blocks = 400
	r := newRig(t, Options{Background: true, CacheBytes: 16 << 10, Tuning: stores.Tuning{SegmentBytes: simSegmentBytes, StoreLimit: 256}}, 16*mib, 16*mib, 16*mib)
	r.must(r.SetCopies(r.ctx(), 2, nil))
	want := noise(0, blocks)
	r.volume("v", want)
	r.volume("churn", nil)
	ctx, stop := context.WithCancel(t.Context())
	var group sync.WaitGroup
	var streams uint64
	repeat := func(step func(*rand.Rand) error) {
		streams++
		random := rand.New(rand.NewPCG(*seedFlag, streams))
		group.Go(func() {
			for ctx.Err() == nil {
				if err := step(random); err != nil {
					t.Error(err)
					stop()
				}
			}
		})
	}
	for range 3 {
		repeat(func(random *rand.Rand) error {
			off := random.IntN(blocks-32) * BlockSize
			got, err := r.tryRead("v", int64(off), 32*BlockSize)
			if err == nil && !bytes.Equal(got, want[off:][:len(got)]) {
				return fmt.Errorf("wrong bytes at %d", off)
			}
			return err
		})
	}
	repeat(func(random *rand.Rand) error {
		return r.tryWrite("churn", int64(random.IntN(100))*BlockSize, noise(random.IntN(4*blocks), 4))
	})
	garbage, usable := noise(1<<20, simSegmentBytes/BlockSize), r.stores.Members.Layout().Members[0].Usable()
	repeat(func(*rand.Rand) error {
		time.Sleep(time.Millisecond) // so that it leaves the processor to the others
		for at, info := range r.stores.Segments.All() {
			for _, e := range r.stores.Segments.Extents(at, info) {
				if usable.Contains(e.Start) {
					r.disks[0].Overwrite(garbage, e.Start.Offset())
				}
			}
		}
		return nil
	})
	for round := 0; round < 3 && ctx.Err() == nil; round++ {
		name := fmt.Sprint("dev", 1+round%3)
		_, drainErr := r.migrate(Migration{From: []string{name}})
		_, gcErr := r.GC(r.ctx(), nil)
		if err := errors.Join(drainErr, r.ReopenDevice(name), gcErr); err != nil {
			t.Error(err)
		}
	}
	stop()
	group.Wait()
	report, err := r.Scrub(r.ctx(), 0, nil)
	if r.must(err); report.BadBlocks > 0 || r.Devices()[0].Checksum == 0 || r.Devices()[1].Checksum+r.Devices()[2].Checksum > 0 {
		t.Errorf("the scrub found %+v, on %+v", report, r.Devices())
	}
}
