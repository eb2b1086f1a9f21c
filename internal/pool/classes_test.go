package pool

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/engine/stores"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/segment"
)

const (
	classSegmentBytes   = 256 << 10
	ssdBytes, diskBytes = 12 * mib, 32 * mib
	mibBlocks           = mib / BlockSize
)

// classRig is a pool whose first few disks are fast.
type classRig struct {
	*rig
	fast int
}

func newClassRig(t *testing.T, copies, fast, slow int) classRig {
	o := Options{DataCacheBytes: NoDataCache, Tuning: stores.Tuning{SegmentBytes: classSegmentBytes, StoreLimit: 1024}}
	r := classRig{&rig{T: t, machine: simdisk.NewMachine(1), options: o}, fast}
	for _, size := range slices.Concat(slices.Repeat([]int64{ssdBytes}, fast), slices.Repeat([]int64{diskBytes}, slow)) {
		r.disks = append(r.disks, r.machine.NewDisk(size))
	}
	members := membersOf(r.disks...)
	for i := range members[fast:] {
		members[fast+i].Class = SlowClass
	}
	r.must(Create(members, Config{Copies: copies, Tuning: o.Tuning}))
	r.open()
	t.Cleanup(func() {
		if !r.damaged && !t.Failed() {
			r.expectFindings(false)
		}
		r.stores.Jobs.Stop()
	})
	return r
}

func (r classRig) balance() {
	r.Helper()
	r.must(r.FollowClasses(r.ctx(), nil))
}

// stream writes so many MiB of new content to a new volume, and lets the pool keep up.
func (r classRig) stream(volume string, seed, mibs int) {
	r.Helper()
	r.must(r.CreateVolume(volume, 1<<30))
	for n := range mibs {
		r.must(r.tryWrite(volume, int64(n)*mib, noise(seed+n*mibBlocks, mibBlocks)))
		r.balance()
	}
}

// slowCalls returns what reaches the slow disks during some work.
func (r classRig) slowCalls(work func()) (calls simdisk.Stats) {
	add := func(sign int64) {
		for _, disk := range r.disks[r.fast:] {
			s := disk.Stats()
			calls.Reads, calls.Writes, calls.Syncs = calls.Reads+sign*s.Reads, calls.Writes+sign*s.Writes, calls.Syncs+sign*s.Syncs
		}
	}
	add(-1)
	work()
	add(1)
	return calls
}

// fastCopies returns how many copies of a block lie on fast devices.
func (r classRig) fastCopies(export string, at int) int {
	address := r.ref(export, block.Offset(at)).Address
	return r.stores.Segments.Get(address).Strength(address, r.stores.Media.IsFast)
}

// blocksUp counts those of some blocks that have a copy on a fast device.
func (r classRig) blocksUp(export string, first, blocks int) (up int) {
	for at := first; at < first+blocks; at++ {
		up += min(1, r.fastCopies(export, at))
	}
	return up
}

func (r classRig) readAtRandom(export string, first, blocks, reads int) {
	random, data := rand.New(rand.NewPCG(1, 1)), make([]byte, BlockSize)
	r.must(r.use(export, func(d *Disk) (err error) {
		for i := 0; i < reads && err == nil; i++ {
			_, err = d.ReadAt(data, int64(first+random.IntN(blocks))*BlockSize)
		}
		return err
	}))
}

func (r classRig) pin(volume string, pin Pin) {
	r.must(r.SetServing(volume, func(s *Serving) { s.Class = pin }))
	r.balance()
}

func TestWritesAndFlushesLeaveSlowDisksAlone(t *testing.T) {
	r := newClassRig(t, 2, 2, 3)
	r.stream("demoted", 0, 12)
	r.volume("spilled", noise(12*mibBlocks, 12*mibBlocks))
	r.balance()
	if r.fastCopies("demoted", 0)+r.fastCopies("spilled", 10*mibBlocks) != 0 {
		t.Fatal("the data is not on the slow disks")
	}
	r.restart()
	r.must(r.CreateVolume("v", 1<<30))
	if calls := r.slowCalls(func() {
		for n := range 100 {
			r.must(r.tryWrite("v", int64(n)*BlockSize, noise(1e6+n, 1)))
		}
	}); calls != (simdisk.Stats{}) {
		t.Errorf("flushed writes cost the slow disks %+v", calls)
	}
	before := r.gc().UniqueBytes
	r.restart()
	if calls := r.slowCalls(func() { r.volume("twin", noise(0, 24*mibBlocks)) }); calls.Reads > 0 || r.gc().UniqueBytes != before {
		t.Errorf("duplicates cost the slow disks %+v, and took the pool from %d to %d bytes", calls, before, r.Status().UniqueBytes)
	}
}

func TestTheOldestDataGoesDownInItsVolumesOrder(t *testing.T) {
	r := newClassRig(t, 2, 2, 3)
	const blocks = 48 // of both volumes, they are in the first batch
	r.volume("a", nil)
	r.volume("b", nil)
	for _, at := range rand.New(rand.NewPCG(1, 1)).Perm(blocks / 2) {
		r.must(r.tryWrite("a", int64(at)*BlockSize, noise(1e6+at, 1)))
	}
	r.must(r.tryWrite("b", 0, noise(2e6, blocks)))
	r.must(r.tryWrite("b", 0, noise(3e6, blocks)))
	r.stream("young", 0, 14)
	for at := range block.Offset(blocks/2 - 1) {
		if r.fastCopies("a", int(at)) != 0 || r.ref("a", at).End() != r.ref("a", at+1).Address {
			t.Fatalf("block %d lies at %v, and the next at %v", at, r.ref("a", at).Address, r.ref("a", at+1).Address)
		}
	}
	if status := r.Status().Classes; r.blocksUp("young", 10*mibBlocks, 4*mibBlocks) != 4*mibBlocks || status.FastFreeBytes < status.FastCapacityBytes/4 {
		t.Errorf("the newest data is not on the fast disks, or they lack room: %+v", status)
	}
	for _, disk := range r.disks[r.fast:] {
		content := make([]byte, diskBytes)
		r.must(disk.Open().ReadAt(content, 0))
		if bytes.Contains(content, noise(2e6+blocks/2, 1)) {
			t.Error("a block that was overwritten has reached a slow disk")
		}
	}
}

func TestClassesTakeNothingFromTheCapacity(t *testing.T) {
	fill := func(r classRig) (mibs int) {
		r.volume("v", nil)
		for ; r.tryWrite("v", int64(mibs)*mib, noise(mibs*mibBlocks, mibBlocks)) == nil; mibs++ {
			r.balance()
		}
		r.must(r.use("v", func(d *Disk) error { return d.Trim(0, 8*mib) }))
		r.must(r.tryWrite("v", 0, noise(1e6, 4*mibBlocks)))
		r.expect("v", 8*mib, noise(8*mibBlocks, (mibs-8)*mibBlocks))
		return mibs
	}
	mixed, plain := newClassRig(t, 2, 2, 1), newClassRig(t, 2, 2, 1)
	plain.must(plain.SetDeviceClass(plain.ctx(), "dev3", FastClass, nil))
	if got, want := fill(mixed), fill(plain); got < want {
		t.Errorf("a pool of both classes holds %d MiB, and one of a single class %d", got, want)
	}
}

func TestOverwritesKeepTheLogOnFastDisks(t *testing.T) {
	r := newClassRig(t, 2, 2, 2)
	r.stream("v", 0, 20)
	random := rand.New(rand.NewPCG(1, 1))
	for n := range 800 { // more than the slow disks hold
		at := random.IntN(20*mibBlocks/16) * 16
		if r.must(r.tryWrite("v", int64(at)*BlockSize, noise(1e6+16*n, 16))); r.fastCopies("v", at) != 2 {
			t.Fatalf("write %d has spilled: %+v", n, r.Status().Classes)
		}
		r.balance()
	}
}

func TestWhatIsReadOftenComesUpOnceForAllOwners(t *testing.T) {
	r := newClassRig(t, 2, 2, 3)
	r.stream("v", 0, 36)
	r.snapshot("v", "s")
	r.must(r.Clone("v", "s", "clone"))
	for range 2 {
		r.expect("v@s", 0, noise(0, 36*mibBlocks))
		_, err := r.Scrub(r.ctx(), 0, nil)
		r.must(err)
	}
	r.readAtRandom("v", 0, 36*mibBlocks, 4000)
	if r.balance(); r.Status().Classes.PromotedBytes != 0 {
		t.Fatalf("scans and even reads have promoted: %+v", r.Status().Classes)
	}
	const hot = 4 * mibBlocks
	for range 3 {
		r.readAtRandom("clone", 0, hot, 1000)
		r.balance()
	}
	r.stream("new", 1e6, 10) // which must not push it out
	r.readAtRandom("clone", 0, hot, 100)
	for _, export := range []string{"v", "v@s", "clone"} {
		if calls := r.slowCalls(func() { r.expect(export, 0, noise(0, hot-mibBlocks)) }); calls.Reads > 0 {
			t.Errorf("reading %s cost the slow disks %+v", export, calls)
		}
	}
	if promoted := r.Status().Classes.PromotedBytes; promoted > hot*BlockSize+2*classSegmentBytes {
		t.Errorf("%d bytes have come up", promoted)
	}
}

func TestPromotionIsBounded(t *testing.T) {
	r := newClassRig(t, 1, 1, 2)
	r.stream("v", 0, 48)
	for first := 0; first < 36*mibBlocks; first += 2 * mibBlocks {
		r.readAtRandom("v", first, 2*mibBlocks, 1500)
		r.balance()
	}
	if c := r.Status().Classes; c.PromotedBytes < c.FastCapacityBytes/2 || c.PromotedBytes > c.FastCapacityBytes*9/8 {
		t.Errorf("a hot set that keeps moving: %+v", c)
	}
}

func TestPinnedVolumesStayInTheirClass(t *testing.T) {
	r := newClassRig(t, 2, 2, 4)
	const blocks = 2 * mibBlocks
	r.stream("db", 1e6, 2)
	r.stream("bulk", 0, 16)
	r.pin("db", PinnedFast)
	r.volume("archive", noise(2e6, blocks))
	r.must(r.tryWrite("archive", blocks*BlockSize, noise(1e6, 1))) // shared with db, whose pin wins
	r.pin("archive", PinnedSlow)
	r.restart()
	r.readAtRandom("archive", 0, blocks, 3000)
	r.stream("more", 3e6, 16)
	if db, archive := r.blocksUp("db", 0, blocks), r.blocksUp("archive", 0, blocks); db != blocks || archive != 0 {
		t.Fatalf("of %d blocks each, the fast disks have %d of db and %d of archive", blocks, db, archive)
	}
	r.pin("more", PinnedFast)
	r.pin("bulk", PinnedFast)
	if s := r.Status(); s.Classes.StrandedBytes == 0 || !strings.Contains(strings.Join(s.Warnings, ""), "pinned") || s.Classes.FastFreeBytes == 0 {
		t.Errorf("with too much pinned: %+v, %v", s.Classes, s.Warnings)
	}
	for _, volume := range []string{"db", "more", "bulk"} {
		r.pin(volume, Unpinned)
	}
	if r.stream("last", 4e6, 12); r.blocksUp("db", 0, blocks) != 0 || len(r.Status().Warnings) > 0 {
		t.Errorf("db stays up without its pin, or there are warnings: %v", r.Status().Warnings)
	}
}

func TestWhatReachedTheSlowDisksOutlivesTheFastOnes(t *testing.T) {
	for copies := 1; copies <= 2; copies++ {
		r := newClassRig(t, copies, 2, 2)
		r.stream("v", 0, 28)
		r.readAtRandom("v", 0, mibBlocks, 1000)
		r.balance()
		var down []int
		for at := range 28 * mibBlocks {
			if r.fastCopies("v", at) < copies {
				down = append(down, at)
			}
		}
		if r.fastCopies("v", 0) != 1 || len(down) < 8*mibBlocks || copies == 2 && down[0] != 0 {
			t.Fatalf("%d copies: %d blocks are down, and the first has %d fast copies", copies, len(down), r.fastCopies("v", 0))
		}
		r.cutPower()
		r.disks, r.options.Degraded, r.damaged = r.disks[r.fast:], true, true
		r.open()
		d, _, err := r.OpenForSalvage("v")
		r.must(err)
		got := make([]byte, BlockSize)
		for _, at := range down {
			if _, err := d.ReadAt(got, int64(at)*BlockSize); err != nil || !bytes.Equal(got, noise(at, 1)) {
				t.Fatalf("%d copies: block %d is lost (%v)", copies, at, err)
			}
		}
	}
}

func TestDataFollowsAChangeOfClass(t *testing.T) {
	r := newClassRig(t, 2, 0, 4)
	r.volume("v", noise(0, 16*mibBlocks))
	r.must(r.SetDeviceClass(r.ctx(), "dev1", FastClass, nil))
	if c := r.Status().Classes; !c.Mixed || c.SlowLogCopies != 1 || c.Fast.Devices != 1 || c.Slow.Devices != 3 {
		t.Errorf("with one fast disk: %+v", c)
	}
	r.must(r.core.SealHead(segment.HasBlocks))
	r.must(r.SetDeviceClass(r.ctx(), "dev2", FastClass, nil))
	r.restart()
	r.fast = 2
	if calls := r.slowCalls(func() { r.volume("twin", noise(0, 16*mibBlocks)) }); calls.Reads > 0 || r.Status().Classes.SlowLogCopies != 0 {
		t.Errorf("with two, duplicates cost the slow disks %+v", calls)
	}
	_, err := r.RemoveDevices(r.ctx(), []string{"dev1"}, nil) // which has copies of summaries
	r.must(err)
	r.must(r.SetDeviceClass(r.ctx(), "dev2", SlowClass, nil))
	if bytes := r.stores.Segments.SummaryCopyBytes(0); bytes != 0 {
		t.Errorf("a pool of one class keeps %d bytes of copies of summaries", bytes)
	}
	r.expect("twin", 0, noise(0, 16*mibBlocks))
}

func TestASpoiledCopyOfASummaryIsMadeAgain(t *testing.T) {
	r := newClassRig(t, 1, 1, 1)
	r.stream("v", 0, 14)
	copyOfFirst := func() allocator.Address { return r.stores.Segments.Get(r.ref("v", 0).Address).SummaryCopy }
	r.spoil(copyOfFirst())
	for _, wantReads := range []bool{true, false} {
		before := r.gc().UniqueBytes
		r.restart()
		name := map[bool]string{true: "first", false: "second"}[wantReads]
		if calls := r.slowCalls(func() { r.volume(name, noise(0, 8)) }); calls.Reads > 0 != wantReads || r.gc().UniqueBytes != before {
			t.Fatalf("the %s duplicate cost the slow disks %+v, or was stored again", name, calls)
		}
		r.balance()
	}
}
