package blockmap

import (
	"slices"
	"testing"

	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

func TestReadsMatchAModel(t *testing.T) {
	forSeeds(t, func(r *rig) {
		for range 200 {
			r.step()
			a, b := r.anyVersion(), r.anyVersion()
			for _, page := range usedPages[r.random.IntN(len(usedPages)):] {
				var got Refs
				want, from := r.model[a].page(page), r.random.IntN(PageBlocks)
				if err := r.Read(r.tree.Ancestry(a), page.First()+block.Offset(from), got[from:]); err != nil || !slices.Equal(got[from:], want[from:]) {
					t.Errorf("page %d of %v reads wrongly (%v)", page, a, err)
					return
				}
				if x, y, err := r.ReadBoth(r.tree.Ancestry(a), r.tree.Ancestry(b), page); err != nil || *x != want || *y != r.model[b].page(page) {
					t.Errorf("page %d of %v and %v reads wrongly (%v)", page, a, b, err)
					return
				}
			}
		}
	})
}

func TestAChangeThatIsUndoneLeavesNoEntry(t *testing.T) {
	r := newRig(t, 0)
	head := r.versions[0]
	r.write(head, 0, refNumbered(1))
	r.checkpoint()
	r.write(head, 0, refNumbered(2), refNumbered(2))
	r.write(head, 0, refNumbered(1), block.Ref{})
	if r.checkpoint(); r.table.Stats().Records != 1 {
		t.Errorf("%d entries, want 1", r.table.Stats().Records)
	}
}

func TestTheCacheIsBoundedPatchedAndDropped(t *testing.T) {
	r := newRig(t, 0)
	head, got := r.versions[0], make([]block.Ref, 1)
	cached := func() (pages []Page) {
		for page := range Page(10) {
			if r.inMemory(head, page.First(), got) {
				pages = append(pages, page)
			}
		}
		return pages
	}
	for page := range Page(10) {
		must(page, r.Read(Ancestry{head}, page.First(), new(Refs)[:]))
	}
	r.Patch(func(page Page, refs *Refs) { refs[0] = refNumbered(int(page)) })
	if pages := cached(); !slices.Equal(pages, []Page{7, 8, 9}) || got[0] != refNumbered(9) {
		t.Errorf("pages %v are cached, and the last begins with %v", pages, got[0])
	}
	if r.DropCache(); len(cached()) > 0 {
		t.Errorf("pages %v are still cached", cached())
	}
}

func TestTheReducerKeepsWhatSomeVersionNeeds(t *testing.T) {
	// Both lines have one snapshot and a head: the root's at 2, and the clone's at 5.
	tree := snapshot.NewTree()
	root := tree.NewLine().Line
	tree.Advance()
	clone := must(tree.Clone(must(tree.Snapshot(root)))).Line
	tree.Advance()
	tree.Advance()
	must(tree.Snapshot(clone))
	tree.Advance()
	type made struct {
		at    snapshot.CP
		block int // 0 is a hole
	}
	for name, c := range map[string]struct {
		line        snapshot.Line
		whole       bool
		group, want []made
	}{
		"seen by a snapshot":        {root, true, []made{{1, 1}, {3, 2}}, []made{{1, 1}, {3, 2}}},
		"replaced before one":       {root, true, []made{{1, 1}, {2, 2}}, []made{{2, 2}}},
		"replaced between versions": {root, false, []made{{3, 1}, {4, 2}}, []made{{4, 2}}},
		"a hole over nothing":       {root, true, []made{{3, 1}, {4, 0}}, nil},
		"a hole over an older run":  {root, false, []made{{4, 0}}, []made{{4, 0}}},
		"a hole over a block":       {root, true, []made{{1, 1}, {4, 0}}, []made{{1, 1}, {4, 0}}},
		"holes over the origin":     {clone, true, []made{{4, 0}, {6, 0}}, []made{{4, 0}}},
		"a line newer than a tree":  {clone + 1, true, []made{{8, 1}, {9, 2}}, []made{{8, 1}, {9, 2}}},
	} {
		records := func(list []made) (group []lsm.Record) {
			for _, m := range list {
				group = append(group, Entry{c.line, 9, m.at, refNumbered(m.block)}.Record())
			}
			return group
		}
		if got := Reducer(tree)(records(c.group), c.whole); !slices.Equal(got, records(c.want)) {
			t.Errorf("%s: kept %v, want %v", name, got, records(c.want))
		}
	}
}
