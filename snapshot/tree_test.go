package snapshot

import (
	"errors"
	"slices"
	"testing"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestZombiesLastAsLongAsTheirClones(t *testing.T) {
	tree := NewTree()
	root := tree.NewLine()
	origin := must(tree.Snapshot(root.Line))
	child := must(tree.Clone(origin))
	middle := must(tree.Snapshot(child.Line))
	grandchild := must(tree.Clone(middle))
	for _, v := range []Version{origin, root, child, middle} {
		if err := tree.Delete(v); err != nil {
			t.Fatal(err)
		}
	}
	if tree.Exists(origin) || !tree.Retains(root.Line, origin.CP, origin.CP+1) {
		t.Error("a zombie must be hidden and retained")
	}
	if _, err := tree.Clone(origin); !errors.Is(err, ErrNoVersion) {
		t.Errorf("cloning a zombie: %v", err)
	}
	if got, want := tree.Ancestry(grandchild), []Version{grandchild, middle, origin}; !slices.Equal(got, want) {
		t.Errorf("ancestry %v; want %v", got, want)
	}
	if err := tree.Delete(grandchild); err != nil || len(tree.Lines()) != 0 {
		t.Errorf("lines %v are left (%v)", tree.Lines(), err)
	}
}

func TestAnOldCopyKeepsWhatItCannotKnow(t *testing.T) {
	tree := NewTree()
	line := tree.NewLine().Line
	tree.Advance()
	old := tree.Copy()
	later, newLine := must(tree.Snapshot(line)), tree.NewLine().Line
	if !old.Retains(line, later.CP, later.CP+1) || !old.Retains(newLine, 1, 2) {
		t.Error("the copy would purge what later versions need")
	}
	if old.Retains(line, 1, 2) || old.Exists(later) {
		t.Error("the copy retains a range without versions, or sees a later snapshot")
	}
}

func FuzzTree(f *testing.F) {
	tree := NewTree()
	must(tree.Clone(must(tree.Snapshot(tree.NewLine().Line))))
	f.Add(must(tree.MarshalBinary()))
	f.Fuzz(func(t *testing.T, data []byte) {
		var first, second Tree
		if first.UnmarshalBinary(data) != nil {
			return
		}
		encoded := must(first.MarshalBinary())
		if err := second.UnmarshalBinary(encoded); err != nil || !slices.Equal(encoded, must(second.MarshalBinary())) {
			t.Fatalf("a decoded tree does not survive encoding: %v", err)
		}
	})
}
