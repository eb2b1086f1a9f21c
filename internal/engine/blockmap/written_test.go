package blockmap

import (
	"maps"
	"testing"

	"dedupvol/internal/store/block"
)

func TestAnIncrementTurnsItsBaseIntoItsSnapshot(t *testing.T) {
	increments := 0
	forSeeds(t, func(r *rig) {
		for i := 0; i < 300 && !t.Failed(); i++ {
			r.step()
			base, snap := r.anyVersion(), r.anyVersion()
			ancestry, got := r.tree.Ancestry(base), maps.Clone(r.model[base])
			if r.random.IntN(4) == 0 {
				ancestry, got = nil, content{}
			}
			in, is := IncrementOver(ancestry, r.tree.Ancestry(snap))
			if !is {
				continue
			}
			increments++
			counted := must(r.CountDiverged(t.Context(), [][2]Ancestry{{ancestry, r.tree.Ancestry(snap)}}))[0]
			for first, next := Page(0), block.Offset(0); first < EndPage; {
				entries, end, err := r.Written(in, first, 1+r.random.IntN(4))
				for _, e := range must(entries, err) {
					if e.Offset < next || PageOf(e.Offset) >= end {
						t.Fatalf("%v is out of order in [%d, %d)", e, first, end)
					}
					if got[e.Offset], next, counted = e.Ref, e.Offset+1, counted-1; e.Ref.IsHole() {
						delete(got, e.Offset)
					}
				}
				first = end
			}
			if !maps.Equal(got, r.model[snap]) || counted < 0 {
				t.Errorf("%v over %v gives %v, want %v; the count is %d short", snap, ancestry, got, r.model[snap], -counted)
			}
		}
	})
	if increments < 300 {
		t.Errorf("only %d pairs were increments", increments)
	}
}

func TestAnEraEndsOnlyOnceTheCacheIsPatched(t *testing.T) {
	r := newRig(t, 0)
	must(0, r.Read(Ancestry{r.versions[0]}, 0, new(Refs)[:]))
	before, during := r.Era(), Era(0)
	r.Patch(func(Page, *Refs) { during = r.Era() })
	if during != before || r.Era() == before {
		t.Errorf("the era was %d before, %d during and %d after", before, during, r.Era())
	}
}
