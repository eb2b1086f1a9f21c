package content

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"dedupvol/internal/pool"
)

// blockSet is a naive model of Extents, with one flag for each block.
type blockSet []bool

func randomBlocks(random *rand.Rand, count int) blockSet {
	set, flips, on := make(blockSet, count), 1+random.IntN(count), random.IntN(2) == 0
	for i := range set {
		on = on != (random.IntN(flips) == 0)
		set[i] = on
	}
	return set
}

func (s blockSet) span() pool.Extent { return Between(0, int64(len(s))*blockBytes) }

func (s blockSet) mapped(off, length int64) Extents {
	return func(yield func(pool.Extent, error) bool) {
		for at := off; at < off+length; at += blockBytes {
			start := at
			for at < off+length && s[at/blockBytes] {
				at += blockBytes
			}
			if at > start && !yield(Between(start, at), nil) {
				return
			}
		}
	}
}

func (s blockSet) all() Extents { return s.mapped(0, s.span().Length) }

func wantBlocks(t *testing.T, what string, got Extents, count int, want func(block int) bool) {
	t.Helper()
	set, next := make(blockSet, count), int64(0)
	for e, err := range got {
		if err != nil || e.Offset < next || e.Length <= 0 {
			t.Fatalf("%s yields %+v, %v after %d", what, e, err, next)
		}
		for next = e.Offset; next < End(e); next += blockBytes {
			set[next/blockBytes] = true
		}
	}
	for i, in := range set {
		if in != want(i) {
			t.Fatalf("%s is wrong about block %d", what, i)
		}
	}
}

func TestExtentsAgainstAModel(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		count := 1 + random.IntN(100)
		a, b := randomBlocks(random, count), randomBlocks(random, count)
		wantBlocks(t, "overlap", Overlap(a.all(), b.all()), count, func(i int) bool { return a[i] && b[i] })
		wantBlocks(t, "union", Union(a.all(), b.all(), a.span()), count, func(i int) bool { return a[i] || b[i] })
		wantBlocks(t, "gaps", Gaps(a.all(), a.span()), count, func(i int) bool { return !a[i] })

		bounds, err := MappedBounds(a.mapped, a.span())
		if err != nil {
			t.Fatal(err)
		}
		wantBlocks(t, "bounds", Only(bounds), count, func(i int) bool { return slices.Contains(a[:i+1], true) && slices.Contains(a[i:], true) })

		limit := 2 + random.IntN(10)
		sample, err := Spread(t.Context(), a.all(), limit)
		if err != nil || len(sample) > limit+1 || slices.ContainsFunc(sample, func(off int64) bool { return !a[off/blockBytes] }) ||
			bounds.Length > 0 && (sample[0] != bounds.Offset || sample[len(sample)-1] != End(bounds)-blockBytes) {
			t.Fatalf("a spread of %d over %v is %v, %v", limit, a, sample, err)
		}
	}
}

func TestADamagedMapHidesNoData(t *testing.T) {
	const count, chunk = 4000, ChunkBytes / blockBytes
	random := rand.New(rand.NewPCG(3, 4))
	for range 50 {
		set, bad := randomBlocks(random, count), random.IntN(count)
		damaged := func(off, length int64) Extents {
			if at := int64(bad) * blockBytes; at >= off && at < off+length {
				return Concat(set.mapped(off, at-off), func(yield func(pool.Extent, error) bool) { yield(pool.Extent{}, errors.New("damaged")) })
			}
			return set.mapped(off, length)
		}
		got := make(blockSet, count)
		for e, err := range possiblyMapped(context.Background(), damaged, set.span()) {
			for off := e.Offset; off < End(e) && err == nil; off += blockBytes {
				got[off/blockBytes] = true
			}
		}
		for i := range got {
			if near := max(i-bad, bad-i) < chunk; !got[i] && (set[i] || i == bad) || got[i] && !set[i] && !near {
				t.Fatalf("with block %d damaged, block %d is taken as mapped: %v", bad, i, got[i])
			}
		}
	}
}
