package blockmap

import (
	"maps"
	"slices"
	"testing"

	"dedupvol/internal/store/block"
	"dedupvol/snapshot"
)

// expectPages wants an ascending list within a range, that has each page on which two contents differ.
func (r *rig) expectPages(got []Page, first, end Page, a, b content) {
	r.Helper()
	for i, page := range got {
		if page < first || page >= end || !slices.Contains(usedPages, page) || i > 0 && page <= got[i-1] {
			r.Errorf("pages %v for [%d, %d)", got, first, end)
		}
	}
	for _, page := range usedPages {
		if first <= page && page < end && a.page(page) != b.page(page) && !slices.Contains(got, page) {
			r.Errorf("pages %v lack %d", got, page)
		}
	}
}

func TestScansMissNoPage(t *testing.T) {
	forSeeds(t, func(r *rig) {
		for i := 0; i < 200 && !t.Failed(); i++ {
			r.step()
			a, b := r.anyVersion(), r.anyVersion()
			first, end := Page(r.random.IntN(3)), []Page{2, 7, 8, EndPage}[r.random.IntN(4)]
			r.expectPages(collect(r.Occupied(r.tree.Ancestry(a), first, end)), first, end, r.model[a], nil)
			r.expectPages(collect(r.Diverged(r.tree.Ancestry(a), r.tree.Ancestry(b), first, end)), first, end, r.model[a], r.model[b])
		}
	})
}

func TestAScanGivesOnlyWhatChangedAndOutlastsCheckpoints(t *testing.T) {
	const pages = 4 * maxLookAhead
	r := newRig(t, 0)
	head := r.versions[0]
	for page := range Page(pages) {
		r.write(head, page.First(), refNumbered(1))
	}
	old := r.snapshot(head)
	r.checkpoint()
	var got, want []Page
	for page := Page(1); page < pages; page += 3 {
		r.write(head, page.First(), refNumbered(int(page%2*2)))
		want = append(want, page)
	}
	for page, err := range r.Diverged(Ancestry{old}, Ancestry{head}, 0, EndPage) {
		if got = append(got, must(page, err)); len(got)%20 == 0 {
			r.halfCheckpoint()
			r.compact()
		}
	}
	if !slices.Equal(got, want) {
		t.Errorf("pages %v, want %v", got, want)
	}
}

func TestOnlyInGivesExactlyWhatTheOtherLacks(t *testing.T) {
	forSeeds(t, func(r *rig) {
		for range 150 {
			r.step()
		}
		r.checkpoint()
		view := r.table.View()
		defer view.Release()
		for _, one := range r.versions {
			other := r.anyVersion()
			ancestry, has := r.tree.Ancestry(other), r.model[other]
			if r.random.IntN(4) == 0 {
				ancestry, has = nil, nil
			}
			var want []block.Ref
			for _, at := range slices.Sorted(maps.Keys(r.model[one])) {
				if r.model[one][at] != has[at] {
					want = append(want, r.model[one][at])
				}
			}
			if got := collect(OnlyIn(view, r.tree.Ancestry(one), ancestry)); !slices.Equal(got, want) {
				t.Errorf("%v has %v over %v, want %v", one, got, ancestry, want)
			}
		}
	})
}

func TestHoldingsAccountForEveryVersionsBlocks(t *testing.T) {
	forSeeds(t, func(r *rig) {
		for range 150 {
			r.step()
		}
		r.checkpoint()
		view := r.table.View()
		defer view.Release()
		holdings := collect(Holdings(view, r.tree))
		for _, v := range r.versions {
			got := content{}
			for _, ancestor := range slices.Backward(r.tree.Ancestry(v)) {
				for _, h := range holdings {
					switch {
					case h.Line != ancestor.Line:
					case h.From == 0 && h.To <= ancestor.CP:
						delete(got, h.Offset)
					case h.From != 0 && h.From <= ancestor.CP && ancestor.CP < h.To:
						got[h.Offset] = must(Lookup(view, h.Line, h.Offset, h.From))
					}
				}
			}
			if !maps.Equal(got, r.model[v]) {
				t.Errorf("by the holdings %v has %v, want %v", v, got, r.model[v])
			}
		}
	})
}

func TestLegaciesAreTheNearestEntriesOfTheLinks(t *testing.T) {
	r := newRig(t, 0)
	head, hole := r.versions[0], block.Ref{}
	var made []snapshot.CP
	for _, writes := range []content{
		{0: refNumbered(1), 1: refNumbered(1), 2: refNumbered(1)},
		{1: refNumbered(2), 2: hole, 300: refNumbered(2)},
		{1: refNumbered(3)},
	} {
		for at, ref := range writes {
			r.write(head, at, ref)
		}
		origin := r.snapshot(head)
		r.write(head, 5, refNumbered(9)) // too late to be inherited
		head, made = r.clone(origin), append(made, origin.CP)
	}
	r.write(head, 300, refNumbered(4))
	r.checkpoint()
	view := r.table.View()
	defer view.Release()
	want := []Legacy{
		{Entry{head.Line, 1, made[2], refNumbered(3)}, refNumbered(1), false},
		{Entry{head.Line, 2, made[1], hole}, refNumbered(1), false},
		{Entry{head.Line, 300, made[1], refNumbered(2)}, hole, true},
	}
	if got := collect(Legacies(view, head.Line, r.tree.Ancestry(head)[1:], 2)); !slices.Equal(got, want) {
		t.Errorf("legacies %v, want %v", got, want)
	}
	if all, few := must(Count(view, 2, 100)), must(Count(view, 2, 3)); all != 4 || few != 3 {
		t.Errorf("the second line has %d entries, and %d up to a limit of 3", all, few)
	}
}
