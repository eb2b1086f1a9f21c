package datacache

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
)

const kib, mib = 1 << 10, 1 << 20

// noise is where the tests' blocks are cut from.
var noise = func() []byte {
	p := make([]byte, mib+block.Size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(p)
	return p
}()

func newCache(t testing.TB, bytes int64) *Cache {
	t.Helper()
	c, err := New(bytes)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if !c.closed() {
			audit(t, c)
		}
		if err := c.Close(); err != nil {
			t.Error(err)
		}
	})
	return c
}

// audit accounts for every seglet, segment and record.
func audit(t testing.TB, c *Cache) {
	t.Helper()
	seglets, segments, records, live := c.freeSeglets, c.freeSegments, 0, int64(0)
	for kind, l := range c.logs {
		logBytes, previous := 0, segmentID(0)
		for id := l.oldest; id != 0; previous, id = id, c.segments[id].next {
			s, held, deadBytes := c.segments[id], 0, int32(0)
			for at := s.first; at != 0 && c.seglets[at].segment == id; at = c.seglets[at].next {
				held++
			}
			for r, left := c.startOf(s.first), s.bytes; left > 0; {
				h := c.header(r)
				size := recordBytes(h.length())
				if indexed := c.find(h.address) == r; indexed == (h.state() == dead) {
					t.Fatalf("the record for %v has state %d, and indexed is %v", h.address, h.state(), indexed)
				} else if indexed {
					records, live, logBytes = records+1, live+int64(h.length()), logBytes+int(size)
				} else {
					deadBytes += size
				}
				r, left = c.advance(r, size), left-size
			}
			if held != c.segletsFor(s.bytes) || deadBytes != s.deadBytes || s.previous != previous || s.log != logKind(kind) {
				t.Fatalf("segment %+v follows %d in log %d, with %d seglets and %d dead bytes", s, previous, kind, held, deadBytes)
			}
			seglets, segments = seglets+held, segments+1
		}
		if logBytes != l.bytes || previous != l.newest {
			t.Fatalf("log %+v has %d bytes and ends with %d", l, logBytes, previous)
		}
	}
	for _, r := range c.buckets {
		for ; r != nowhere; r = c.header(r).next() {
			records--
		}
	}
	if seglets != len(c.seglets)-1 || segments != len(c.segments)-1 || records != 0 || live != c.stats.LiveBytes {
		t.Fatalf("found %d of %d seglets, %d of %d segments, %d of %d bytes, and %d stray records",
			seglets, len(c.seglets)-1, segments, len(c.segments)-1, live, c.stats.LiveBytes, -records)
	}
}

// lengths are the mixes of block lengths that the tests try.
var lengths = map[string]func(*rand.Rand) int{
	"any":   func(r *rand.Rand) int { return 1 + r.IntN(block.Size) },
	"tiny":  func(r *rand.Rand) int { return 1 + r.IntN(40) },
	"whole": func(*rand.Rand) int { return block.Size },
	"edges": func(r *rand.Rand) int { return []int{1, 16, 17, 480, 496, 497, 1008, 4080, 4095, 4096}[r.IntN(10)] },
}

// exercise makes random calls at the addresses of one device, and compares the
// answers with a map. Blocks may overlap, and their addresses come back.
func exercise(c *Cache, device allocator.DeviceID, random *rand.Rand, length func(*rand.Rand) int, steps int, alone bool) error {
	addresses := make([]allocator.Address, 1500)
	for i, at := 0, allocator.At(device, 0); i < len(addresses); i, at = i+1, at.Add(int64(length(random))) {
		addresses[i] = at
	}
	model, buffer, hits := map[allocator.Address][]byte{}, make([]byte, block.Size), 0
	for step := range steps {
		at := addresses[random.IntN(1+random.IntN(len(addresses)))]
		switch choice := random.IntN(100); {
		case choice < 45:
			model[at] = noise[random.IntN(mib):][:length(random)]
			c.Put(at, model[at], Reason(random.IntN(2)))
			if alone && !c.Has(at) {
				return fmt.Errorf("step %d: %v is gone right after Put", step, at)
			}
		case choice < 98:
			want, known := model[at]
			p := buffer[:len(want)]
			if !known || choice < 50 {
				p = buffer[:length(random)]
			}
			has, hit := c.Has(at), c.Get(at, p)
			if has && !known || hit && !bytes.Equal(p, want) || alone && hit != (has && len(p) == len(want)) {
				return fmt.Errorf("step %d at %v: Has %v, Get %v for %d bytes, and the model has %d", step, at, has, hit, len(p), len(want))
			}
			if hit {
				hits++
			}
		default:
			e := allocator.Span(at.Add(int64(random.IntN(3))), 1+random.Int64N(1<<random.IntN(18)))
			if random.IntN(100) == 0 {
				e = allocator.Whole(device)
			}
			c.Forget(e)
			for at, stored := range model {
				if allocator.Span(at, int64(len(stored))).Overlaps(e) {
					delete(model, at)
				}
			}
		}
	}
	if alone && hits < steps/200 {
		return fmt.Errorf("only %d hits in %d steps", hits, steps)
	}
	return nil
}

func TestGetNeverReturnsWrongOrForgottenBytes(t *testing.T) {
	for _, size := range []int64{MinBytes, 256 * kib, mib + 12345, 4 * mib} {
		for name, length := range lengths {
			t.Run(fmt.Sprint(size, "/", name), func(t *testing.T) {
				c := newCache(t, size)
				for round := range 4 {
					if err := exercise(c, allocator.DeviceID(1+round), rand.New(rand.NewPCG(uint64(size), uint64(round))), length, 8000, true); err != nil {
						t.Fatal(err)
					}
					audit(t, c)
				}
			})
		}
	}
}

func TestSameCallsGiveTheSameCache(t *testing.T) {
	a, b := newCache(t, 256*kib), newCache(t, 256*kib)
	for _, c := range []*Cache{a, b} {
		if err := exercise(c, 1, rand.New(rand.NewPCG(1, 2)), lengths["any"], 10000, true); err != nil {
			t.Fatal(err)
		}
	}
	if a.Stats() != b.Stats() || !bytes.Equal(a.mapping, b.mapping) {
		t.Fatalf("the caches differ: %+v and %+v", a.Stats(), b.Stats())
	}
}

func TestConcurrentUse(t *testing.T) {
	for _, closeEarly := range []bool{false, true} {
		c := newCache(t, mib)
		var workers sync.WaitGroup
		for device := range allocator.DeviceID(4) {
			workers.Go(func() {
				steps := 8000
				if closeEarly && device == 0 {
					steps /= 4
					defer c.Close()
				}
				if err := exercise(c, 1+device, rand.New(rand.NewPCG(3, uint64(device))), lengths["any"], steps, false); err != nil {
					t.Error(err)
				}
			})
		}
		workers.Wait()
		if c.Stats().Hits == 0 {
			t.Error("there was no hit")
		}
	}
}

func TestForgetDropsOnlyWhatItTouches(t *testing.T) {
	start := allocator.At(2, mib)
	for name, want := range map[string]struct {
		extent allocator.Extent
		kept   []bool
	}{
		"one block":       {allocator.Span(start.Add(block.Size), block.Size), []bool{true, false, true}},
		"a last byte":     {allocator.Span(start.Add(block.Size-1), 1), []bool{false, true, true}},
		"nothing":         {allocator.Span(start.Add(10), 0), []bool{true, true, true}},
		"what is before":  {allocator.Extent{End: start}, []bool{true, true, true}},
		"the device":      {allocator.Whole(2), []bool{false, false, false}},
		"the last device": {allocator.Whole(allocator.MaxDevice), []bool{true, true, true}},
	} {
		c := newCache(t, MinBytes)
		for i := range int64(3) {
			c.Put(start.Add(i*block.Size), noise[:block.Size], Asked)
		}
		c.Forget(want.extent)
		if kept := []bool{c.Has(start), c.Has(start.Add(block.Size)), c.Has(start.Add(2 * block.Size))}; !slices.Equal(kept, want.kept) {
			t.Errorf("forgetting %s keeps %v", name, kept)
		}
	}
}

func TestStatsAndClose(t *testing.T) {
	c, at, p := newCache(t, mib+100), allocator.At(1, 0), make([]byte, 100)
	c.Put(at, noise[:100], Asked)
	c.Has(at)
	c.Get(at, p)
	c.Get(at, p[:99])
	c.Get(at+1, p)
	if got := c.Stats(); got != (Stats{Hits: 1, Misses: 2, LiveBytes: 100, TotalBytes: mib}) {
		t.Errorf("stats %+v", got)
	}
	if err := c.Close(); err != nil {
		t.Fatal(err)
	}
	c.Put(at, p, Asked)
	if c.Has(at) || c.Get(at, p) || c.Stats() != (Stats{Hits: 1, Misses: 3}) {
		t.Errorf("a closed cache has a block, or the stats %+v", c.Stats())
	}
	c.Forget(allocator.Whole(1))
}

func TestNewRefusesBadSizes(t *testing.T) {
	for _, size := range []int64{-1, 0, MinBytes - 1, MaxBytes + 1} {
		if _, err := New(size); err == nil || !strings.Contains(err.Error(), "128 KiB") {
			t.Errorf("New(%d): %v", size, err)
		}
	}
}

func TestNoCallAllocates(t *testing.T) {
	c, at, p := newCache(t, 256*kib), allocator.At(1, 0), make([]byte, 3000)
	allocations := testing.AllocsPerRun(1, func() {
		for i := range 1000 {
			at = at.Add(3000)
			c.Put(at, p, Reason(i%2))
			if c.Has(at) && c.Get(at, p) && i%5 == 0 {
				c.Forget(allocator.Span(at, 3000))
			}
			c.Stats()
		}
	})
	if allocations != 0 {
		t.Fatalf("%v allocations", allocations)
	}
}
