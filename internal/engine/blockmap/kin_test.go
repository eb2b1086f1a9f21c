package blockmap

import (
	"math/rand/v2"
	"slices"
	"testing"

	"dedupvol/snapshot"
)

// sees reports whether a version would see an entry that was never overwritten.
func sees(a Ancestry, entry snapshot.Version) bool {
	return slices.ContainsFunc(a, func(v snapshot.Version) bool { return v.Line == entry.Line && v.CP >= entry.CP })
}

// TestAScopeKeepsOnlyTheRelativesThatMatter makes one entry in a random tree, and overwrites it at
// random places. The scope must then say what a comparison with every version says.
func TestAScopeKeepsOnlyTheRelativesThatMatter(t *testing.T) {
	compared, all := 0, 0
	for seed := range uint64(300) {
		random, tree := rand.New(rand.NewPCG(seed, 0)), snapshot.NewTree()
		lines := []snapshot.Line{tree.NewLine().Line}
		var versions []snapshot.Version
		for range 30 {
			s, _ := tree.Snapshot(lines[random.IntN(len(lines))]) // every line has a head
			if versions = append(versions, s); random.IntN(4) == 0 {
				clone, _ := tree.Clone(s)
				lines = append(lines, clone.Line)
			}
		}
		some := func() snapshot.Version { return versions[random.IntN(len(versions))] }
		for range 30 {
			of, entry, overwrites := tree.Ancestry(some()), some(), []snapshot.Version{some(), some(), some()}
			has := func(a Ancestry) bool {
				return sees(a, entry) && !slices.ContainsFunc(overwrites, func(o snapshot.Version) bool { return o.CP > entry.CP && sees(a, o) })
			}
			set, shared := Kin{}, false
			for _, v := range versions {
				if v != of[0] && random.IntN(3) == 0 {
					set.AddFrom(tree, v)
					shared, all = shared || has(tree.Ancestry(v)), all+1
				}
			}
			scope := set.Scope(of, 0, snapshot.Head)
			compared += len(scope.Others)
			got := entry.CP <= scope.After || slices.ContainsFunc(scope.Others, func(r Relative) bool { return entry.CP <= r.Fork && has(r.Ancestry) })
			if has(of) && got != shared {
				t.Fatalf("seed %d: with %+v, the entry at %v is shared: %v", seed, scope, entry, got)
			}
		}
	}
	if compared > all/4 {
		t.Errorf("%d of %d relatives are compared", compared, all)
	}
}
