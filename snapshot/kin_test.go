package snapshot

import (
	"math/rand/v2"
	"slices"
	"testing"
)

// randomTree returns a tree after a history rich in rollbacks, and its versions.
func randomTree(seed uint64) (*Tree, []Version) {
	random, tree := rand.New(rand.NewPCG(seed, 0)), NewTree()
	versions := []Version{tree.NewLine(), tree.NewLine()}
	for range random.IntN(60) {
		i := random.IntN(len(versions))
		switch v, choice := versions[i], random.IntN(3); {
		case choice == 0 && len(versions) > 1:
			versions = slices.Delete(versions, i, i+1)
			mustDelete(tree, v)
		case v.CP != Head:
			versions = append(versions, must(tree.Clone(v)))
		case choice == 1:
			versions = append(versions, must(tree.Snapshot(v.Line)))
		default:
			versions[i] = rolledBack(tree, v)
		}
	}
	return tree, versions
}

func mustDelete(tree *Tree, versions ...Version) {
	for _, v := range versions {
		must(v, tree.Delete(v))
	}
}

// rolledBack takes a snapshot of a head, rolls back to it and deletes it.
func rolledBack(tree *Tree, head Version) Version {
	s := must(tree.Snapshot(head.Line))
	next := must(tree.Clone(s))
	mustDelete(tree, head, s)
	return next
}

func TestTheNeighbourIsTheNearestVersion(t *testing.T) {
	tree := NewTree()
	head, alone := tree.NewLine(), tree.NewLine()
	first, second := must(tree.Snapshot(head.Line)), must(tree.Snapshot(head.Line))
	clone := must(tree.Clone(first))

	gone := tree.NewLine()
	zombie := must(tree.Snapshot(gone.Line))
	left, right := must(tree.Clone(zombie)), rolledBack(tree, must(tree.Clone(zombie)))
	mustDelete(tree, gone, zombie)

	for name, c := range map[string]struct{ of, want Version }{
		"the next snapshot":          {first, second},
		"the head after the last":    {second, head},
		"the snapshot before a head": {head, second},
		"a clone's origin":           {clone, first},
		"a cousin, going down":       {left, right},
		"a cousin, going up":         {right, left},
		"none":                       {alone, Version{}},
		"none in a line that ended":  {Version{99, Head}, Version{}},
	} {
		if got, ok := tree.Neighbour(c.of); got != c.want || ok != (c.want != Version{}) {
			t.Errorf("%s: the neighbour of %v is %v (%v), want %v", name, c.of, got, ok, c.want)
		}
	}
}

func TestEveryVersionWithARelativeHasANeighbour(t *testing.T) {
	for seed := range uint64(500) {
		tree, versions := randomTree(seed)
		root := func(v Version) Line {
			ancestry := tree.Ancestry(v)
			return ancestry[len(ancestry)-1].Line
		}
		for _, v := range versions {
			relatives := slices.DeleteFunc(slices.Clone(versions), func(o Version) bool { return o == v || root(o) != root(v) })
			if got, ok := tree.Neighbour(v); ok != (len(relatives) > 0) || ok && !slices.Contains(relatives, got) {
				t.Fatalf("seed %d: the neighbour of %v is %v (%v); its relatives are %v", seed, v, got, ok, relatives)
			}
		}
	}
}

func TestChainsLeaveOutTheRootAndShortOnes(t *testing.T) {
	tree := NewTree()
	head := tree.NewLine()
	for range 4 {
		head = rolledBack(tree, head)
	}
	if got := tree.Chains(3); len(got) != 1 || !slices.Equal(got[0], []Line{5, 4, 3, 2}) {
		t.Errorf("chains of three: %v", got)
	}
	if got := tree.Chains(4); len(got) != 0 {
		t.Errorf("chains of four: %v", got)
	}
}

// naiveLinks returns the clones that have no version and exactly one clone.
func naiveLinks(tree *Tree, versions []Version) (links []Line) {
	clones := map[Line]int{}
	for _, id := range tree.Lines() {
		origin, _ := tree.Origin(id)
		clones[origin.Line]++
	}
	for _, id := range tree.Lines() {
		if !tree.IsRoot(id) && clones[id] == 1 && !slices.ContainsFunc(versions, func(v Version) bool { return v.Line == id }) {
			links = append(links, id)
		}
	}
	return links
}

func TestBypassRemovesOnlyLinks(t *testing.T) {
	bypassed := 0
	for seed := range uint64(500) {
		tree, versions := randomTree(seed)
		before := tree.Copy()
		var listed, removed []Line
		for i, chain := range tree.Chains(1) {
			n := 1 + (int(seed)+i)%len(chain) // at times more than the chain has
			tree.Bypass(chain[0], n)
			listed, removed = append(listed, chain[1:]...), append(removed, chain[1:min(1+n, len(chain))]...)
		}
		if slices.Sort(listed); !slices.Equal(listed, naiveLinks(before, versions)) {
			t.Fatalf("seed %d: the chains have %v, want %v", seed, listed, naiveLinks(before, versions))
		}
		for _, v := range versions {
			want := slices.DeleteFunc(before.Ancestry(v), func(o Version) bool { return slices.Contains(removed, o.Line) })
			if got := tree.Ancestry(v); !slices.Equal(got, want) {
				t.Fatalf("seed %d: ancestry %v, want %v", seed, got, want)
			}
			for _, origin := range want {
				if !tree.Retains(origin.Line, origin.CP, origin.CP+1) {
					t.Fatalf("seed %d: %v needs %v, which is not retained", seed, v, origin)
				}
			}
		}
		if mustDelete(tree, versions...); len(tree.Lines()) > 0 {
			t.Fatalf("seed %d: lines %v outlive all versions", seed, tree.Lines())
		}
		bypassed += len(removed)
	}
	if bypassed == 0 {
		t.Error("no tree had a chain")
	}
}
