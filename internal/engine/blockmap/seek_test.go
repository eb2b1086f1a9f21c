package blockmap

import (
	"math/rand/v2"
	"slices"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

func TestSeeksMatchAModel(t *testing.T) {
	forSeeds(t, func(r *rig) {
		r.cache = newCache(1) // so that few reads find a page
		for range 300 {
			r.step()
			for range 8 {
				v, page, got := r.anyVersion(), usedPages[r.random.IntN(len(usedPages))], make([]block.Ref, 1+r.random.IntN(2)*r.random.IntN(3))
				want, from := r.model[v].page(page), r.random.IntN(2)*(PageBlocks-3)+r.random.IntN(4-len(got))
				if a, first := r.tree.Ancestry(v), page.First()+block.Offset(from); r.random.IntN(2) == 0 || !r.ReadNoWait(a, first, got) {
					must(0, r.Read(a, first, got))
				}
				if !slices.Equal(got, want[from:][:len(got)]) {
					t.Errorf("block %d of page %d of %v reads as %v", from, page, v, got)
					return
				}
			}
		}
	})
}

func TestAPageIsMaterialisedOnlyOnceItHasMissedOften(t *testing.T) {
	r := newRig(t, 0)
	head, got := r.versions[0], make([]block.Ref, 1)
	for at := range block.Offset(pageSeeks + 2) {
		must(0, r.Read(Ancestry{head}, at, got))
		if whole := r.inMemory(head, PageBlocks-1, got); whole != (at > pageSeeks) || !r.inMemory(head, at, got) {
			t.Errorf("after %d reads, cached is %v", at+1, whole)
		}
	}
}

func TestWhatWasSoughtIsForgottenWhenBlocksMove(t *testing.T) {
	r := newRig(t, 0)
	head, got := r.versions[0], make([]block.Ref, 1)
	must(0, r.Read(Ancestry{head}, 5, got))
	if r.Patch(func(Page, *Refs) {}); r.inMemory(head, 5, got) {
		t.Error("it is still remembered")
	}
}

// BenchmarkRandomRead reads single blocks of 8 GiB, a fifth of which was overwritten at random.
// The runs are in memory, so the times leave out the system call for each page.
func BenchmarkRandomRead(b *testing.B) {
	const blocks, checkpointBlocks = 2 << 20, 64 << 10
	table, random := NewTable(lsm.Env{Store: blob.NewMemory().Store, Random: rand.Uint64}), rand.New(rand.NewPCG(1, 0))
	for now := range snapshot.CP(7) {
		batch, step := table.NewBatch(), 1
		for at := 0; at < blocks; at += step {
			ref := block.Ref{Address: allocator.At(1, int64(at+1)*block.Size), Length: block.Size, Sum: block.Checksum(random.Uint32())}
			if batch.Add(new(Entry{1, block.Offset(at), now + 1, ref}.Record())); now > 0 {
				step = 1 + random.IntN(2*blocks/checkpointBlocks)
			}
		}
		must(0, batch.Apply())
	}
	for name, cacheBytes := range map[string]int64{"cached": 64 << 20, "a twelfth cached": 16 * blocks / 12} {
		b.Run(name, func(b *testing.B) {
			m, a, got := New(table, cacheBytes), Ancestry{{Line: 1, CP: snapshot.Head}}, new(Refs)
			for page := range Page(blocks / PageBlocks) {
				must(0, m.Read(a, page.First(), got[:]))
			}
			for b.Loop() {
				must(0, m.Read(a, block.Offset(random.IntN(blocks)), got[:1]))
			}
		})
	}
}
