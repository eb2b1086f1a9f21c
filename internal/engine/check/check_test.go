package check

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/core"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/engine/stores"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device/simdisk"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

func kindsOf(findings []Finding) (kinds []Kind) {
	for _, f := range findings {
		kinds = append(kinds, f.Kind)
	}
	return kinds
}

func TestEveryUsableByteIsInExactlyOneState(t *testing.T) {
	span := func(start, end allocator.Address) []allocator.Extent {
		return []allocator.Extent{{Start: start, End: end}}
	}
	for name, c := range map[string]struct {
		used, free, waiting []allocator.Extent
		want                []Kind
	}{
		"sound":             {span(10, 20), span(20, 30), span(30, 40), nil},
		"a gap":             {span(10, 19), span(20, 30), span(30, 40), []Kind{Leaked}},
		"used and free":     {span(10, 21), span(20, 30), span(30, 40), []Kind{DoubleUse}},
		"beyond the end":    {span(10, 20), span(20, 30), span(30, 41), []Kind{DoubleUse}},
		"shifted by a byte": {span(11, 21), span(20, 30), span(30, 40), []Kind{Leaked, DoubleUse}},
	} {
		var f Findings
		Space{span(10, 40), c.used, c.free, c.waiting}.Verify(&f)
		if got := kindsOf(f.List); !slices.Equal(got, c.want) {
			t.Errorf("%s: %v, want %v", name, got, c.want)
		}
	}
}

func TestAFloodOfHarmlessFindingsHidesNoDamage(t *testing.T) {
	var f Findings
	for range 100 {
		f.addf(Leaked, "")
	}
	if r := (Report{Findings: f.List}); len(f.List) != maxFindingsOfKind || r.Damaged() {
		t.Errorf("%d findings; damaged: %v", len(f.List), r.Damaged())
	}
	if f.addf(IndexLost, ""); !f.Has(MapLost, IndexLost) || f.Has(MapLost) || !(Report{Findings: f.List}).Damaged() {
		t.Errorf("the damage is not reported: %v", kindsOf(f.List))
	}
}

// newChecker returns a checker for a pool with one volume of a few blocks, and the first block's reference.
func newChecker(t *testing.T) (*Checker, backlog.Reference) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	disk := simdisk.NewMachine(1).NewDisk(32 << 20)
	must(stores.Create([]members.Offer{{Device: disk.Open()}}, stores.Config{}))
	s, opening, err := stores.Open([]members.Offer{{Device: disk.Open()}}, stores.Options{})
	must(err)
	c, err := core.New(s, opening)
	must(err)
	c.Start(nil, func() error { return nil }) // the pool never runs short of space
	t.Cleanup(func() { must(c.Close()) })
	must(c.Change(catalog.Op{Kind: catalog.Create, Volume: "v", SizeBytes: 1 << 20}))
	d, err := c.OpenDisk("v")
	must(err)
	data := make([]byte, 8*block.Size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // cannot fail
	_, err = d.WriteAt(data, 0)
	var refs [1]block.Ref
	must(errors.Join(err, s.Map.Read(d.Ancestry(), 0, refs[:]), d.Close(), c.Checkpoint()))
	return NewChecker(c, s, nil, space.NewSurveyor(s.Accounts, c), nil), backlog.Reference{Address: refs[0].Address, Line: d.Ancestry()[0].Line, Length: refs[0].Length}
}

// spoil overwrites the start of every copy of a table's first run.
func spoil(k *Checker, table *lsm.Table) (err error) {
	view := table.View()
	defer view.Release()
	for _, e := range view.Blobs()[0].Extents() {
		err = errors.Join(err, k.stores.Media.WriteAt(make([]byte, allocator.PageBytes), e.Start))
	}
	return err
}

func TestDamageToOneTableIsFoundAndRepaired(t *testing.T) {
	for want, plant := range map[Kind]func(*Checker, backlog.Reference) error{
		MapLost:     func(k *Checker, _ backlog.Reference) error { return spoil(k, k.stores.MapTable) },
		BacklogLost: func(k *Checker, _ backlog.Reference) error { return spoil(k, k.stores.BacklogTable) },
		IndexLost:   func(k *Checker, _ backlog.Reference) error { return spoil(k, k.stores.IndexTable) },
		MissingReference: func(k *Checker, r backlog.Reference) error {
			w := k.stores.Backlog.NewRewrite()
			w.Hide(allocator.Span(r.Address, 1))
			return w.Apply()
		},
		StrayReference: func(k *Checker, r backlog.Reference) error {
			w := k.stores.Backlog.NewRewrite()
			r.Offset = 99
			w.Put(backlog.Record{Reference: r, From: 1, To: snapshot.Forever})
			return w.Apply()
		},
	} {
		t.Run(string(want), func(t *testing.T) {
			k, first := newChecker(t)
			if err := plant(k, first); err != nil {
				t.Fatal(err)
			}
			job := k.stores.Jobs.Begin(t.Context(), jobs.Unlisted, jobs.Ordinary, nil)
			defer job.End()
			for _, repair := range []bool{false, true} {
				r, err := k.checkMetadata(job, repair)
				if err != nil || !slices.Contains(kindsOf(r.Findings), want) || r.Damaged() == repair {
					t.Fatalf("with repair %v: %+v, %v", repair, r, err)
				}
			}
			if r, err := k.checkMetadata(job, false); err != nil || len(r.Findings) > 0 || r.References != 8 {
				t.Errorf("afterwards: %+v, %v", r, err)
			}
		})
	}
}
