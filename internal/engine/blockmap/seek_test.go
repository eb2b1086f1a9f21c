package blockmap

import (
	"slices"
	"testing"

	"dedupvol/internal/store/block"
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
