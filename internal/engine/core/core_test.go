package core

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/engine/stores"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

const mib, testSegmentBytes = 1 << 20, 64 << 10

// unmaintained is a Maintenance that can win no space.
type unmaintained struct{}

func (unmaintained) Reclaim(space.Purpose) (bool, error) { return false, nil }
func (unmaintained) SpaceIsLow()                         {}
func (unmaintained) HealingIsPossible()                  {}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func testTuning() stores.Tuning {
	var n uint64
	return stores.Tuning{SegmentBytes: testSegmentBytes, Random: func() uint64 { n++; return n }} // a fuzzer's seeds must fit each run's pool
}

func openCore(t testing.TB, disk *simdisk.Disk) *Core {
	s, opening, err := stores.Open([]members.Offer{{Device: disk.Open()}}, stores.Options{Tuning: testTuning()})
	must(t, err)
	c, err := New(s, opening)
	must(t, err)
	c.Start(unmaintained{}, func() error { return nil })
	t.Cleanup(c.Abandon)
	return c
}

var someText = bytes.Repeat([]byte("some text "), 1500)

// newCore returns a small pool with a volume v that starts with someText, and its snapshot s.
func newCore(t testing.TB) (*Core, *simdisk.Machine, *simdisk.Disk) {
	machine := simdisk.NewMachine(1)
	disk := machine.NewDisk(4 * mib)
	must(t, stores.Create([]members.Offer{{Device: disk.Open()}}, stores.Config{Tuning: testTuning()}))
	c := openCore(t, disk)
	must(t, c.Change(catalog.Op{Kind: catalog.Create, Volume: "v", SizeBytes: mib}))
	writeAt(t, c, "v", someText, 0)
	_, err := c.CreateSnapshots([]SnapshotName{{Volume: "v", Name: "s"}})
	must(t, errors.Join(err, c.Checkpoint()))
	return c, machine, disk
}

func writeAt(t testing.TB, c *Core, volume string, data []byte, off int64) {
	d, err := c.OpenDisk(volume)
	must(t, err)
	_, err = d.WriteAt(data, off)
	must(t, errors.Join(err, d.Sync(), d.Close()))
}

func expect(t *testing.T, c *Core, export string, want []byte) {
	t.Helper()
	d, err := c.OpenDisk(export)
	must(t, err)
	got := make([]byte, len(want))
	if _, err := d.ReadAt(got, 0); errors.Join(err, d.Close()) != nil || !bytes.Equal(got, want) {
		t.Fatalf("%s does not hold what was written (%v)", export, err)
	}
}

func TestTheJournalRestoresWritesAndCatalogChanges(t *testing.T) {
	c, machine, disk := newCore(t)
	must(t, c.Change(catalog.Op{Kind: catalog.Clone, Volume: "v", Snapshot: "s", NewVolume: "clone"}))
	writeAt(t, c, "clone", []byte("other"), 3)
	_, err := c.StageVolume("imported", mib, 0)
	must(t, err)
	machine.Cut()
	c = openCore(t, disk)
	expect(t, c, "v", someText)
	expect(t, c, "clone", slices.Concat(someText[:3], []byte("other"), someText[8:]))
	if len(c.catalog.Images()) != 3 {
		t.Errorf("the staged volume was not dropped: %v", c.catalog.Images())
	}
}

func TestEqualBlocksAreStoredOnceAndZeroesNotAtAll(t *testing.T) {
	c, _, _ := newCore(t)
	before := c.Counters()
	writeAt(t, c, "v", slices.Concat(someText[:2*block.Size], make([]byte, block.Size)), 100*block.Size)
	if now := c.Counters(); now.BlocksDeduplicated-before.BlocksDeduplicated != 2 || now.BlocksZero-before.BlocksZero != 1 {
		t.Errorf("the counters went from %+v to %+v", before, now)
	}
}

func TestAPoolThatIsOnlyReadIsNotWritten(t *testing.T) {
	c, _, disk := newCore(t)
	must(t, c.Close())
	writes := disk.Stats().Writes
	c = openCore(t, disk)
	expect(t, c, "v@s", someText)
	if must(t, c.Close()); disk.Stats().Writes != writes {
		t.Errorf("%d writes were made", disk.Stats().Writes-writes)
	}
}

func FuzzJournalRecord(f *testing.F) {
	f.Add(appendRemapRecord(nil, 1, 3, []block.Ref{{}, {Address: allocator.At(1, testSegmentBytes+64), Length: 100}}))
	f.Add(catalogRecord(catalog.Op{Kind: catalog.Clone, Volume: "v", Snapshot: "s", NewVolume: "c"}))
	f.Add(survivorsRecord([]segment.Entered{{Segment: allocator.At(1, 40*testSegmentBytes), Info: segment.Info{State: segment.Sealed}}}))
	f.Fuzz(func(t *testing.T, record []byte) {
		c, _, _ := newCore(t)
		_ = (&replayer{core: c, format: wire.Latest, ancestries: map[snapshot.Line]blockmap.Ancestry{}}).redo(record)
		// A read may fail, but one that succeeds has passed its checksum.
		for _, v := range c.Volumes() {
			if d, err := c.OpenDisk(v.Name); err == nil {
				if n, err := d.ReadAt(make([]byte, min(v.SizeBytes, 8*block.Size)), 0); err == nil && n == 0 {
					t.Error("a read gave neither bytes nor an error")
				}
			}
		}
	})
}
