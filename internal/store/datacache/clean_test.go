package datacache

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
)

// disk lays out blocks of mixed lengths on a device, that many bytes in all.
func disk(device allocator.DeviceID, bytes int64) (blocks []allocator.Extent) {
	random := rand.New(rand.NewPCG(uint64(device), 0))
	for at := allocator.At(device, 0); at.Offset() < bytes; at = blocks[len(blocks)-1].End {
		blocks = append(blocks, allocator.Span(at, int64(min(1+random.IntN(5000), block.Size))))
	}
	return blocks
}

// read gets the blocks, puts those that it misses, and returns their number.
func read(c *Cache, how Reason, blocks ...allocator.Extent) (misses int) {
	var p [block.Size]byte
	for _, b := range blocks {
		if !c.Get(b.Start, p[:b.Bytes()]) {
			c.Put(b.Start, p[:b.Bytes()], how)
			misses++
		}
	}
	return misses
}

// scan reads the blocks in order, each after it was read that many blocks ahead.
// It calls meanwhile after each, and returns the number of misses.
func scan(c *Cache, blocks []allocator.Extent, ahead int, meanwhile func()) (misses int) {
	for i := range len(blocks) + ahead {
		if i < len(blocks) && !c.Has(blocks[i].Start) {
			c.Put(blocks[i].Start, noise[:blocks[i].Bytes()], Scanned)
		}
		if i >= ahead {
			misses += read(c, Scanned, blocks[i-ahead])
		}
		meanwhile()
	}
	return misses
}

func atSizes(t *testing.T, test func(t *testing.T, c *Cache, size int64)) {
	for _, size := range []int64{256 * kib, mib, 16 * mib} {
		t.Run(fmt.Sprint(size/kib, " KiB"), func(t *testing.T) { test(t, newCache(t, size), size) })
	}
}

// Each round brings an eighth of the cache's size, and forgets blocks in one way.
func TestMostMemoryHoldsLiveBlocks(t *testing.T) {
	for name, forgetOneIn := range map[string]int{"only evicted": 0, "few forgotten": 20, "many forgotten": 2} {
		for _, size := range []int64{mib, 16 * mib} {
			c, random, blocks := newCache(t, size), rand.New(rand.NewPCG(5, 6)), disk(1, 8*size)
			fill, least := len(blocks)/8, size
			for i, b := range blocks {
				read(c, Reason(i/50%2), b)
				if recent := blocks[i-random.IntN(min(i+1, fill))]; c.Has(recent.Start) {
					read(c, Asked, recent)
				}
				if forgetOneIn > 0 && random.IntN(forgetOneIn) == 0 {
					c.Forget(blocks[i-random.IntN(min(i+1, 2*fill))])
				}
				if i > 3*fill {
					least = min(least, c.Stats().LiveBytes)
				}
			}
			var counted int64
			for _, b := range blocks {
				if c.Has(b.Start) {
					counted += b.Bytes()
				}
			}
			t.Logf("%s, %d MiB: %.1f%% live, and %.1f%% at least", name, size/mib, float64(100*counted)/float64(size), float64(100*least)/float64(size))
			if stats := c.Stats(); counted != stats.LiveBytes || stats.TotalBytes != size || least < size*85/100 {
				t.Errorf("%s: counted %d bytes, the least was %d, and the stats are %+v", name, counted, least, stats)
			}
		}
	}
}

func TestScanLeavesTheHotSet(t *testing.T) {
	for name, hotSet := range map[string]struct{ percent, reads int64 }{"read twice": {50, 2}, "read once": {18, 1}} {
		t.Run(name, func(t *testing.T) {
			atSizes(t, func(t *testing.T, c *Cache, size int64) {
				blocks := disk(1, size*hotSet.percent/100)
				for range hotSet.reads {
					read(c, Asked, blocks...)
				}
				scan(c, disk(2, 5*size), 4, func() {})
				if misses := read(c, Asked, blocks...); misses != 0 {
					t.Errorf("%d of %d hot blocks are gone", misses, len(blocks))
				}
			})
		})
	}
}

func TestScanThatFitsStaysCached(t *testing.T) {
	for name, before := range map[string]struct {
		percent int64
		fill    func(c *Cache, size int64)
	}{
		"empty":              {80, func(*Cache, int64) {}},
		"after a scan":       {80, func(c *Cache, size int64) { scan(c, disk(2, 2*size), 4, func() {}) }},
		"after random reads": {58, func(c *Cache, size int64) { read(c, Asked, disk(2, 2*size)...) }},
	} {
		t.Run(name, func(t *testing.T) {
			atSizes(t, func(t *testing.T, c *Cache, size int64) {
				before.fill(c, size)
				origin := disk(1, size*before.percent/100)
				scan(c, origin, 4, func() {})
				rand.New(rand.NewPCG(1, 2)).Shuffle(len(origin), func(i, j int) { origin[i], origin[j] = origin[j], origin[i] })
				if misses := read(c, Asked, origin...); misses != 0 {
					t.Errorf("%d of %d blocks are gone", misses, len(origin))
				}
			})
		})
	}
}

// The other client keeps more blocks hot than the cache holds.
func TestReadaheadSurvivesOtherClients(t *testing.T) {
	atSizes(t, func(t *testing.T, c *Cache, size int64) {
		others, random := disk(1, size), rand.New(rand.NewPCG(1, 2))
		read(c, Asked, others...)
		read(c, Asked, others...)
		blocks := disk(2, 3*size)
		misses := scan(c, blocks, len(others)/12, func() {
			b := others[random.IntN(len(others))]
			read(c, Asked, b, b)
		})
		if misses != 0 {
			t.Errorf("%d of %d blocks were gone before their use", misses, len(blocks))
		}
	})
}

// Making room then moves every other block, which makes them all look newer.
func TestReadaheadSurvivesInACacheThatIsHotThroughout(t *testing.T) {
	atSizes(t, func(t *testing.T, c *Cache, size int64) {
		hotSet, ahead := disk(1, size*8/10), disk(2, size/6)
		read(c, Asked, hotSet...)
		read(c, Asked, hotSet...)
		if misses := scan(c, ahead, len(ahead), func() {}); misses != 0 {
			t.Errorf("%d of %d blocks were gone before their use", misses, len(ahead))
		}
	})
}

func TestNewHotSetReplacesTheOld(t *testing.T) {
	atSizes(t, func(t *testing.T, c *Cache, size int64) {
		for device := range allocator.DeviceID(3) {
			blocks := disk(1+device, size*3/4)
			for _, b := range blocks {
				read(c, Asked, b, b)
			}
			if misses := read(c, Asked, blocks...); misses != 0 {
				t.Errorf("set %d: %d of %d blocks are missing", device, misses, len(blocks))
			}
		}
	})
}

func TestImpatientCleaningDropsHotBlocks(t *testing.T) {
	c, blocks := newCache(t, mib), disk(1, mib/2)
	read(c, Asked, blocks...)
	read(c, Asked, blocks...)
	before := c.Stats().LiveBytes
	c.reclaim(true)
	patient := c.Stats().LiveBytes
	c.reclaim(false)
	if impatient := c.Stats().LiveBytes; patient != before || impatient >= before {
		t.Fatalf("%d live bytes became %d, and then %d", before, patient, impatient)
	}
}

func BenchmarkGet(b *testing.B) {
	c, blocks, random := newCache(b, 64*mib), disk(1, 48*mib), rand.New(rand.NewPCG(1, 2))
	read(c, Asked, blocks...)
	p := make([]byte, block.Size)
	for b.Loop() {
		e := blocks[random.IntN(len(blocks))]
		c.Get(e.Start, p[:e.Bytes()])
	}
}

func BenchmarkPut(b *testing.B) {
	c, blocks := newCache(b, 64*mib), disk(1, 256*mib)
	read(c, Scanned, blocks...)
	for i := 0; b.Loop(); i++ {
		e := blocks[i%len(blocks)]
		c.Put(e.Start, noise[:e.Bytes()], Scanned)
	}
}

// BenchmarkForget forgets 4 MiB of which a full cache has nothing.
func BenchmarkForget(b *testing.B) {
	for _, size := range []int64{16 * mib, 64 * mib, 256 * mib} {
		b.Run(fmt.Sprint(size/mib, " MiB"), func(b *testing.B) {
			c := newCache(b, size)
			read(c, Asked, disk(1, size)...)
			for i := int64(0); b.Loop(); i++ {
				c.Forget(allocator.Span(allocator.At(2, i*4*mib), 4*mib))
			}
		})
	}
}
