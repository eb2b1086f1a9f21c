package pool

import (
	"context"
	"errors"
	"slices"
	"testing"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/check"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/stores"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/parallel"
	"dedupvol/internal/store/segment"
	"dedupvol/snapshot"
)

// historyRig has a snapshot, a zombie, clones of clones and holes.
func historyRig(t *testing.T) (r *rig, verify func()) {
	r = newRig(t, Options{}, 64*mib, 64*mib)
	r.volume("base", noise(0, 3000))
	r.snapshot("base", "s")
	r.must(errors.Join(r.Clone("base", "s", "child"), r.tryWrite("child", 0, noise(5000, 100)), r.tryWrite("child", 100*BlockSize, make([]byte, 100*BlockSize))))
	r.snapshot("child", "s")
	r.must(errors.Join(r.Clone("child", "s", "grandchild"), r.DeleteSnapshot("child", "s"), r.tryWrite("base", 0, noise(6000, 50))))
	r.gc()
	return r, func() {
		t.Helper()
		r.expect("base@s", 0, noise(0, 3000))
		r.expect("base", 0, append(noise(6000, 50), noise(50, 2950)...))
		for _, name := range []string{"child", "grandchild"} {
			r.expect(name, 0, append(append(noise(5000, 100), make([]byte, 100*BlockSize)...), noise(200, 2800)...))
		}
	}
}

// spoilRun damages the first page of some copies of a table's first run.
func (r *rig) spoilRun(table *lsm.Table, copies int) {
	view := table.View()
	defer view.Release()
	b, left := view.Blobs()[0], int64(0)
	for _, e := range b.Extents() {
		if left == 0 && copies > 0 {
			r.spoil(e.Start + 10)
			left, copies = b.Size(), copies-1
		}
		left -= e.Bytes()
	}
}

// manifestPage returns a page of metadata that belongs to no run.
func (r *rig) manifestPage() allocator.Address {
	// Each checkpoint writes the root anew, which would mend it. So take a part that outlasts one.
	before, _ := r.stores.Blobs.Census()
	r.must(r.core.Checkpoint())
	held, _ := r.stores.Blobs.Census()
	held = slices.DeleteFunc(held, func(e allocator.Extent) bool { return !slices.Contains(before, e) })
	for _, table := range r.stores.Tables() {
		view := table.View()
		for _, b := range view.Blobs() {
			held = slices.DeleteFunc(held, func(e allocator.Extent) bool { return b.Touches([]allocator.Extent{e}) })
		}
		view.Release()
	}
	return held[0].Start
}

func (r *rig) reference(volume string, at block.Offset) backlog.Reference {
	ref := r.ref(volume, at)
	image, err := r.catalog().Export(volume)
	r.must(err)
	return backlog.Reference{Address: ref.Address, Offset: at, Line: image.Version.Line, Length: ref.Length}
}

func TestRepairMendsEachKindOfDamage(t *testing.T) {
	rewrite := func(r *rig, change func(backlog.Rewrite)) {
		w := r.stores.Backlog.NewRewrite()
		change(w)
		r.must(errors.Join(w.Apply(), r.core.Checkpoint()))
		r.stores.Segments.Update(r.ref("base", 500).Address, func(i *segment.Info) { i.Flags |= segment.Stale })
	}
	for name, c := range map[string]struct {
		plant func(*rig)
		want  check.Kind
	}{
		"block map":       {func(r *rig) { r.spoilRun(r.stores.MapTable, 2) }, check.MapLost},
		"copy of the map": {func(r *rig) { r.spoilRun(r.stores.MapTable, 1) }, check.SpareCopy},
		"Backlog":         {func(r *rig) { r.spoilRun(r.stores.BacklogTable, 1) }, check.BacklogLost},
		"index":           {func(r *rig) { r.spoilRun(r.stores.IndexTable, 1) }, check.IndexLost},
		"label":           {func(r *rig) { r.spoil(allocator.At(2, 20)) }, check.SpareCopy},
		"manifest":        {func(r *rig) { r.spoil(r.manifestPage()) }, check.SpareCopy},
		"summary":         {func(r *rig) { r.spoil(r.stores.Segments.Extent(r.ref("base", 500).Address).End - 100) }, check.SummaryLost},
		"segment's counts": {func(r *rig) {
			r.stores.Segments.Update(r.ref("base", 500).Address, func(i *segment.Info) { i.LiveBlocks-- })
		}, check.Miscounted},
		"missing From": {func(r *rig) {
			rewrite(r, func(w backlog.Rewrite) { w.Hide(allocator.Span(r.ref("base", 500).Address, 1)) })
		}, check.MissingReference},
		"stray From": {func(r *rig) {
			stray := r.reference("base", 500)
			stray.Offset = 99999
			rewrite(r, func(w backlog.Rewrite) { w.Put(backlog.Record{Reference: stray, From: 2, To: snapshot.Forever}) })
		}, check.StrayReference},
		"stray override": {func(r *rig) {
			rewrite(r, func(w backlog.Rewrite) {
				w.Put(backlog.Record{Reference: r.reference("child", 500), To: r.catalog().Tree.Now()})
			})
		}, check.StrayReference},
	} {
		t.Run(name, func(t *testing.T) {
			r, verify := historyRig(t)
			c.plant(r)
			r.expectFindings(false, c.want)
			r.expectFindings(true, c.want)
			r.restart()
			verify()
			r.volume("again", noise(0, 3000))
			if n := r.Counters().BlocksDeduplicated; n != 3000 {
				t.Errorf("%d of 3000 blocks are still found", n)
			}
		})
	}
}

func TestCheckReportsOtherInconsistencies(t *testing.T) {
	for name, c := range map[string]struct {
		plant func(*rig)
		want  []check.Kind
	}{
		"leak":        {func(r *rig) { r.stores.Space.TakeSegment(0, nil) }, []check.Kind{check.Leaked}},
		"early free":  {func(r *rig) { r.stores.Space.Defer(r.stores.Segments.Extent(r.ref("base", 500).Address)) }, []check.Kind{check.DoubleUse}},
		"both tables": {func(r *rig) { r.spoilRun(r.stores.MapTable, 2); r.spoilRun(r.stores.BacklogTable, 1) }, []check.Kind{check.MapLost, check.BacklogLost}},
		"missing To": {func(r *rig) {
			old := r.reference("base", 0)
			r.stores.Map.Write(old.Line, r.catalog().Tree.Now(), 0, []block.Ref{r.ref("base", 0)}, make([]block.Ref, 1))
			r.must(r.core.Checkpoint())
		}, []check.Kind{check.StrayReference}},
		"dangling": {func(r *rig) {
			batch := r.stores.MapTable.NewBatch()
			batch.Put(blockmap.Entry{Line: 1, Offset: 99999, From: 2, Ref: block.Ref{Address: allocator.At(1, 60*mib), Length: 9}}.Record())
			r.must(batch.Apply())
		}, []check.Kind{check.Dangling, check.MissingReference}},
	} {
		t.Run(name, func(t *testing.T) {
			r, _ := historyRig(t)
			r.damaged = true
			c.plant(r)
			r.expectFindings(false, c.want...)
		})
	}
}

func TestABlockOfTheOpenSegmentHealsAfterACrash(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	r.volume("v", noise(0, 10))
	r.must(r.core.Checkpoint())
	bad := r.ref("v", 3).Address
	r.cutPower()
	r.spoil(bad)
	r.open()
	if _, err := r.tryRead("v", 3*BlockSize, 1); !errors.Is(err, ErrDamaged) {
		t.Fatalf("reading the bad block: %v", err)
	}
	r.volume("w", noise(0, 10))
	r.clearErrors()
	if s := r.gc(); s.UniqueBytes != 10*BlockSize || len(s.Warnings) != 0 {
		t.Fatalf("status %+v", s)
	}
	r.expect("v", 0, noise(0, 10))
}

func TestABadBlockHurtsAloneAndHeals(t *testing.T) {
	r, verify := historyRig(t)
	r.spoil(r.ref("base", 700).Address + 4000)
	if _, err := r.tryRead("child", 700*BlockSize+100, 1); !errors.Is(err, ErrDamaged) {
		t.Fatalf("reading the bad block: %v", err)
	}
	r.expect("child", 699*BlockSize, noise(699, 1))
	r.expect("child", 701*BlockSize, noise(701, 1))
	if report, err := r.Scrub(r.ctx(), 0, nil); err != nil || report.BadBlocks != 1 || len(report.Damage) != 4 || report.Blocks != 3150 {
		t.Fatalf("%+v, %v", report, err)
	}
	r.restart()
	r.volume("elsewhere", noise(699, 3))
	verify() // from the new copy, before any healing
	r.cutPower()
	r.open()
	if report, err := r.Scrub(r.ctx(), 0, nil); err != nil || report.BadBlocks != 0 || report.HealedBlocks != 1 || len(report.Damage) != 0 {
		t.Fatalf("%+v, %v", report, err)
	}
	r.clearErrors()
	if s := r.gc(); len(s.Warnings) != 0 || s.UniqueBytes != 3150*BlockSize {
		t.Fatalf("status %+v", s)
	}
	verify()
}

// interleaver does all work on one goroutine, and calls hook in the middle of long work.
type interleaver struct {
	jobs.Command
	hook func()
}

func (e interleaver) Interleave() { e.hook() }

func (interleaver) Each(n, limit int, do func(int) error) error {
	return parallel.InTurn{}.Each(n, limit, do)
}

func TestARebuiltIndexIgnoresTheCopiesOfAnUnfinishedMove(t *testing.T) {
	var r *rig
	cut := false
	r = newRig(t, Options{Tuning: stores.Tuning{Executor: interleaver{hook: func() {
		// Once the journal names the survivors, flush it and cut the power.
		if r != nil && !cut && r.stores.Segments.Usage(0).LiveBlocks > 3000 {
			cut = true
			r.must(r.stores.Log.Sync())
			r.machine.Cut()
		}
	}}}}, 64*mib, 64*mib)
	r.volume("v", noise(0, 3000))
	if _, err := r.migrate(Migration{From: []string{"dev2"}}); !cut {
		t.Fatalf("the migration was not cut short: %v", err)
	}
	r.open()
	r.must(r.rebuild(r.checker.RebuildIndex))
	r.volume("w", noise(0, 3000))
	if s := r.gc(); s.UniqueBytes != 3000*BlockSize {
		t.Fatalf("%d blocks are stored", s.UniqueBytes/BlockSize)
	}
}

func TestACancelledRebuildKeepsTheOldTable(t *testing.T) {
	r := newRig(t, Options{}, 64*mib)
	r.volume("v", noise(0, 500))
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	for _, build := range []func(context.Context, *snapshot.Tree) error{r.checker.RebuildBacklog, r.checker.RebuildIndex} {
		if err := r.rebuild(func(_ context.Context, tree *snapshot.Tree) error { return build(cancelled, tree) }); !errors.Is(err, context.Canceled) {
			t.Errorf("the rebuild ended with %v", err)
		}
	}
	if r.volume("w", noise(0, 500)); r.gc().UniqueBytes != 500*BlockSize {
		t.Errorf("the index no longer finds the blocks: %+v", r.Status())
	}
}
