package pool

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"testing"

	"dedupvol/internal/engine/stores"
)

// counters returns blocks that hold a number each, and otherwise zeroes.
func counters(first, blocks int) []byte {
	data := make([]byte, blocks*BlockSize)
	for i := range blocks {
		binary.LittleEndian.PutUint64(data[i*BlockSize:], uint64(first+i+1))
	}
	return data
}

// largeVolume is far larger than the cache of its pool's block map.
type largeVolume struct {
	*rig
	name    string
	numbers []int // what each block holds
	next    int
	random  *rand.Rand
}

func newLargeVolume(t *testing.T, blocks int) *largeVolume {
	o := Options{CacheBytes: int64(blocks), Tuning: stores.Tuning{StoreLimit: blocks / 16}} // the cache maps a sixteenth
	v := &largeVolume{rig: newRig(t, o, 256*mib), name: "v", next: blocks, random: rand.New(rand.NewPCG(1, 0))}
	v.volume("v", nil)
	v.must(v.use("v", func(d *Disk) (err error) {
		for at := 0; at < blocks && err == nil; at += 256 {
			_, err = d.WriteAt(counters(at, 256), int64(at)*BlockSize)
		}
		return err
	}))
	for at := range blocks {
		v.numbers = append(v.numbers, at)
	}
	return v
}

func (v *largeVolume) overwrite(blocks int) {
	v.must(v.use(v.name, func(d *Disk) (err error) {
		for i := 0; i < blocks && err == nil; i++ {
			at := v.random.IntN(len(v.numbers))
			v.numbers[at], v.next = v.next, v.next+1
			_, err = d.WriteAt(counters(v.numbers[at], 1), int64(at)*BlockSize)
		}
		return err
	}))
}

// readsEach returns how many device reads it takes to do something once, on average.
func (v *largeVolume) readsEach(times int, do func(times int)) float64 {
	before := v.disks[0].Stats().Reads
	do(times)
	return float64(v.disks[0].Stats().Reads-before) / float64(times)
}

func (v *largeVolume) readAtRandom(times int) {
	got := make([]byte, BlockSize)
	v.must(v.use(v.name, func(d *Disk) error {
		for range times {
			at := v.random.IntN(len(v.numbers))
			if _, err := d.ReadAt(got, int64(at)*BlockSize); err != nil || !bytes.Equal(got, counters(v.numbers[at], 1)) {
				return fmt.Errorf("block %d reads wrongly: %w", at, err)
			}
		}
		return nil
	}))
}

// The simulated disk has no page cache, so every read counts, however often it is repeated.
func TestAColdRandomReadTakesAboutTwoDeviceReads(t *testing.T) {
	const blocks = 128 << 10
	for name, age := range map[string]func(*largeVolume){
		"overwritten at random": func(v *largeVolume) { v.overwrite(blocks / 3) },
		"with 20 ancestors": func(v *largeVolume) {
			for n := range 20 {
				v.snapshot(v.name, "s")
				v.must(v.Clone(v.name, "s", fmt.Sprint("clone", n)))
				v.name = fmt.Sprint("clone", n)
				v.overwrite(blocks / 100)
			}
		},
		"under 1,000 snapshots": func(v *largeVolume) {
			for n := range 1000 {
				v.snapshot(v.name, fmt.Sprint("s", n))
				v.overwrite(32)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			v := newLargeVolume(t, blocks)
			age(v)
			v.restart()
			reads, writes := v.readsEach(3000, v.readAtRandom), v.readsEach(3000, v.overwrite)
			if t.Logf("%.2f device reads for a read, and %.2f for a write", reads, writes); reads > 2.2 || writes > 1.3 {
				t.Error("that is too many")
			}
			v.damaged = true // the check would take longer than the test
		})
	}
}

// The budget is 100 MiB for each TiB. The segment table takes under 20 of them, and the block
// map's group filters are held to 32 and a little more; each has a test beside it.
func TestFenceKeysAndOtherFiltersTakeUnder30MiBForEachTerabyte(t *testing.T) {
	const blocks, blocksInATerabyte = 256 << 10, 1 << 28
	r := newRig(t, Options{}, 16<<30)
	r.volume("v", nil)
	r.must(r.use("v", func(d *Disk) (err error) {
		for at := 0; at < blocks && err == nil; at += 256 {
			_, err = d.WriteAt(counters(at, 256), int64(at)*BlockSize)
		}
		return err
	}))
	status := r.gc()
	rest := r.stores.ResidentBytes() - r.stores.Segments.ResidentBytes() - status.IndexNeededBytes
	rest, filters := rest*blocksInATerabyte/blocks/mib, status.IndexNeededBytes*blocksInATerabyte/blocks/mib
	if t.Logf("%d MiB for each TiB, and %d for the index's filters", rest, filters); rest <= 0 || rest > 30 || filters > 260 {
		t.Error("that is wrong")
	}
	r.damaged = true // the check would take longer than the test
}
