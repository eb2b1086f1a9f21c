package pool

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"dedupvol/internal/store/device"
)

// writeShuffled writes data one block at a time, in an order that a seed decides.
func (r *rig) writeShuffled(volume string, data []byte, seed uint64) {
	r.Helper()
	r.must(r.use(volume, func(d *Disk) error {
		for _, i := range rand.New(rand.NewPCG(seed, 0)).Perm(len(data) / BlockSize) {
			if _, err := d.WriteAt(data[i*BlockSize:][:BlockSize], int64(i)*BlockSize); err != nil {
				return err
			}
		}
		return d.Sync()
	}))
}

// readInOrder wants an export to hold data from an offset on, as one client that reads in sequence sees it.
func (r *rig) readInOrder(export string, off int64, data []byte, requestBytes int) {
	r.Helper()
	r.must(r.use(export, func(d *Disk) error {
		got := make([]byte, requestBytes)
		for want := range slices.Chunk(data, requestBytes) {
			if _, err := d.ReadAt(got[:len(want)], off); err != nil {
				return err
			}
			if !bytes.Equal(got[:len(want)], want) {
				r.Fatalf("%s differs after byte %d", export, off)
			}
			off += int64(len(want))
		}
		return nil
	}))
}

// arrange does the background's defragmentation, and returns how many bytes that moved.
func (r *rig) arrange() int64 {
	r.Helper()
	before := r.mover.BytesMoved.Load()
	r.must(r.arranger.Arranging()(r.ctx(), true))
	return int64(r.mover.BytesMoved.Load() - before)
}

func (r *rig) fragmentation() int {
	r.gc()
	return r.Volumes()[0].FragmentationPercent
}

// newRemoteRig has one device without a page cache, and a volume v, none of which is cached.
func newRemoteRig(t *testing.T, cacheBytes int64, data []byte) *rig {
	r := newRig(t, Options{DataCacheBytes: cacheBytes}, 256*mib)
	r.volume("v", data)
	r.disks[0].Remote = true
	r.restart()
	return r
}

func TestAScatteredVolumeIsLaidOutOnceItIsReadInSequence(t *testing.T) {
	r, data := newRig(t, Options{}, 256*mib), noise(0, 4096)
	r.volume("v", nil)
	r.writeShuffled("v", data, 1)
	r.snapshot("v", "s")
	r.expect("v", mib, data[mib:][:BlockSize])
	if moved, percent := r.arrange(), r.fragmentation(); moved != 0 || percent < 90 {
		t.Fatalf("before any scan, %d bytes moved, and %d%% is fragmented", moved, percent)
	}
	r.must(r.SetAutoDefrag(false))
	r.restart()
	if r.readInOrder("v", 0, data, mib); r.arrange() != 0 {
		t.Fatal("it moved blocks although it is switched off")
	}
	r.must(r.SetAutoDefrag(true))
	r.readInOrder("v@s", 0, data, mib)
	if moved, percent := r.arrange(), r.fragmentation(); moved != int64(len(data)) || percent > 1 {
		t.Fatalf("%d of %d bytes moved, and %d%% is fragmented", moved, len(data), percent)
	}
	if r.readInOrder("v", 0, data, mib); r.arrange() != 0 || r.gc().UniqueBytes != int64(len(data)) {
		t.Fatalf("it moved blocks again, or lost sharing: %+v", r.Status())
	}
}

func TestBlocksThatVolumesWantInDifferentOrdersMoveOnce(t *testing.T) {
	r, data := newRig(t, Options{}, 256*mib), noise(0, 4096)
	var reordered []byte
	for _, i := range rand.New(rand.NewPCG(7, 0)).Perm(4096) {
		reordered = append(reordered, noise(i, 1)...)
	}
	r.volume("a", nil)
	r.writeShuffled("a", data, 1)
	r.volume("b", reordered)
	var moved int64
	for range 3 {
		r.readInOrder("a", 0, data, mib)
		moved += r.arrange()
		r.readInOrder("b", 0, reordered, mib)
		moved += r.arrange()
	}
	if moved != int64(len(data)) {
		t.Fatalf("%d bytes moved, of %d that are stored", moved, len(data))
	}
}

func TestVolumesWrittenInSequenceAtOnceAreSetApart(t *testing.T) {
	const blocks, pieceBlocks = 2048, 4
	r := newRig(t, Options{}, 256*mib)
	r.volume("a", nil)
	r.volume("b", nil)
	r.must(r.withDisks([]string{"a", "b"}, func(disks []*Disk) (err error) {
		for at := 0; at < blocks && err == nil; at += pieceBlocks {
			for i := 0; i < len(disks) && err == nil; i++ {
				_, err = disks[i].WriteAt(noise(i*blocks+at, pieceBlocks), int64(at)*BlockSize)
			}
		}
		return err
	}))
	before := r.fragmentation()
	if r.arrange(); before < 20 || r.fragmentation() > 1 {
		t.Fatalf("fragmentation went from %d%% to %d%%", before, r.fragmentation())
	}
	r.readInOrder("b", 0, noise(blocks, blocks), mib)
}

func TestClonesFetchEachSharedBlockOnce(t *testing.T) {
	data := noise(0, 512)
	for cacheBytes, want := range map[int64]int64{0: 0, NoDataCache: int64(len(data))} {
		r := newRemoteRig(t, cacheBytes, data)
		r.snapshot("v", "s")
		r.must(r.Clone("v", "s", "clone"))
		r.expect("clone", 0, data)
		if read := r.bytesRead(func() { r.expect("v", 0, data) }); read < want || read > want+want/10 {
			t.Errorf("with a cache of %d, the second owner read %d bytes from the device; want about %d", cacheBytes, read, want)
		}
	}
}

func TestAScanDoesNotFlushTheDataCache(t *testing.T) {
	const hotBlocks = 64
	data := noise(0, 8192)
	r := newRemoteRig(t, 4*mib, data)
	readHot := func() {
		for i := range hotBlocks {
			r.expect("v", int64(i)*2*BlockSize, noise(2*i, 1))
		}
	}
	readHot()
	r.readInOrder("v", mib, data[mib:], 128<<10)
	if read := r.bytesRead(readHot); read != 0 {
		t.Errorf("%d bytes had to be read again", read)
	}
}

func TestAScanOfARemoteVolumeIsReadAheadInLargeRequests(t *testing.T) {
	data := noise(0, 4096)
	r := newRemoteRig(t, 0, data)
	before := r.disks[0].Stats()
	r.readInOrder("v", 0, data, 16<<10)
	after := r.disks[0].Stats()
	if reads, read := after.Reads-before.Reads, after.BytesRead-before.BytesRead; reads > 1024/4 || read > int64(len(data))*11/10 {
		t.Errorf("1,024 requests for %d bytes took %d device reads of %d bytes", len(data), reads, read)
	}
}

func TestScrubGoesPastTheDataCache(t *testing.T) {
	data := noise(0, 16)
	r := newRemoteRig(t, 0, data)
	r.expect("v", 0, data)
	r.spoil(r.ref("v", 3).Address)
	r.expect("v", 0, data)
	report, err := r.Scrub(r.ctx(), 0, nil)
	if r.must(err); report.BadBlocks+report.HealedBlocks != 1 {
		t.Errorf("the scrub reports %+v", report)
	}
	r.damaged = true
}

func TestAZoneThatNeededNothingIsLaidOutOnceItHasAged(t *testing.T) {
	r, data := newRig(t, Options{}, 256*mib), noise(0, 2048)
	r.volume("v", data)
	arranging := r.arranger.Arranging() // a server keeps one for its whole life
	scanAndArrange := func(want []byte) int64 {
		r.readInOrder("v", 0, want, 64<<10)
		before := r.mover.BytesMoved.Load()
		r.must(arranging(r.ctx(), true))
		return int64(r.mover.BytesMoved.Load() - before)
	}
	// One stray block gets the zone looked at, but is not worth a move.
	copy(data[mib+BlockSize:], noise(9000, 1))
	r.must(r.use("v", func(d *Disk) error {
		_, err := d.WriteAt(noise(9000, 1), mib+BlockSize)
		return err
	}))
	if moved := scanAndArrange(data); moved != 0 {
		t.Fatalf("%d bytes moved for one stray block", moved)
	}
	aged := noise(2048, 2048)
	r.writeShuffled("v", aged, 1)
	if moved := scanAndArrange(aged); moved != int64(len(aged)) {
		t.Fatalf("%d of %d aged bytes moved", moved, len(aged))
	}
}

func TestFragmentationDoesNotDependOnWhereTheScatteredPartLies(t *testing.T) {
	const parts, volumeBytes = 4, 100 << 30
	// The data lies in pieces that start a MiB apart.
	for name, shape := range map[string]struct{ pieces, pieceBlocks int }{"dense": {16, 256}, "sparse": {256, 16}} {
		blocks := shape.pieces * shape.pieceBlocks
		for scattered := range parts {
			r := newRig(t, Options{}, 64*mib)
			order := make([]int, blocks)
			for i := range order {
				order[i] = i
			}
			part := order[scattered*blocks/parts:][:blocks/parts]
			rand.New(rand.NewPCG(1, 0)).Shuffle(len(part), func(i, j int) { part[i], part[j] = part[j], part[i] })
			r.must(r.CreateVolume("v", volumeBytes))
			r.must(r.use("v", func(d *Disk) error {
				for _, i := range order {
					if _, err := d.WriteAt(noise(i, 1), int64(i/shape.pieceBlocks*mib+i%shape.pieceBlocks*BlockSize)); err != nil {
						return err
					}
				}
				return nil
			}))
			if percent := r.fragmentation(); percent < 20 || percent > 30 {
				t.Errorf("%s data with quarter %d scattered is listed as %d%% fragmented", name, scattered, percent)
			}
		}
	}
}

func TestAScanInRequestsOfAnySizeGetsAScatteredVolumeLaidOut(t *testing.T) {
	for _, requestBytes := range []int{512, BlockSize, 12 << 10, 64 << 10} {
		r, data := newRig(t, Options{}, 256*mib), noise(0, 2048)
		r.volume("v", nil)
		r.writeShuffled("v", data, 1)
		if r.readInOrder("v", 0, data, requestBytes); r.arrange() != int64(len(data)) {
			t.Errorf("after a scan in requests of %d bytes, %d%% is fragmented", requestBytes, r.fragmentation())
		}
	}
}

func TestReadaheadDoesNotOverrunASmallCache(t *testing.T) {
	data := noise(0, 2048)
	for _, cacheBytes := range []int64{MinDataCacheBytes, mib, 4 * mib, 8 * mib} {
		r := newRemoteRig(t, cacheBytes, data)
		if read := r.bytesRead(func() { r.readInOrder("v", 0, data, 64<<10) }); read > int64(len(data))*21/20 {
			t.Errorf("with a cache of %d, a scan of %d bytes read %d", cacheBytes, len(data), read)
		}
	}
}

// slowDevice takes a while over each read.
type slowDevice struct{ device.Device }

func (d slowDevice) ReadAt(p []byte, off int64) error {
	time.Sleep(time.Millisecond)
	return d.Device.ReadAt(p, off)
}

func TestClonesThatReadAtOnceFetchEachSharedBlockOnce(t *testing.T) {
	const clones, blocks, requestBlocks = 10, 256, 4
	synctest.Test(t, func(t *testing.T) {
		r := newRemoteRig(t, 0, noise(0, blocks))
		r.snapshot("v", "s")
		for n := range clones {
			r.must(r.Clone("v", "s", fmt.Sprint("clone", n)))
		}
		r.must(r.Close())
		var err error
		r.Pool, err = Open([]Member{{Path: "disk0", Device: slowDevice{r.disks[0].Open()}}}, r.options)
		r.must(err)
		for n := range clones {
			r.expect(fmt.Sprint("clone", n), 0, noise(0, 1)) // loads its map
		}
		read := r.bytesRead(func() {
			var group sync.WaitGroup
			for n := range clones {
				group.Go(func() {
					// They go backwards, and their requests overlap in part.
					for at := blocks - requestBlocks - n%requestBlocks; at >= 0; at -= requestBlocks {
						got, err := r.tryRead(fmt.Sprint("clone", n), int64(at)*BlockSize, requestBlocks*BlockSize)
						if err != nil || !bytes.Equal(got, noise(at, requestBlocks)) {
							t.Errorf("clone %d differs at block %d (%v)", n, at, err)
						}
					}
				})
			}
			group.Wait()
		})
		if read > blocks*BlockSize*21/20 {
			t.Errorf("%d clones read %d bytes from the device, for %d that they share", clones, read, blocks*BlockSize)
		}
	})
}
