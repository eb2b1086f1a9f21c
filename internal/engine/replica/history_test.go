package replica_test

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"testing"

	"dedupvol/internal/pool"
)

func TestNamesFollowTheSource(t *testing.T) {
	a, b := newSite(t), newSite(t)
	a.commit("x@1", 0, 5, 1)
	a.commit("y@1", 0, 5, 100)
	a.mirror(b)
	for _, names := range [][2]string{{"x", "t"}, {"y", "x"}, {"t", "y"}} {
		a.must(a.RenameVolume(names[0], names[1]))
	}
	a.expectBlocks(a.mirror(b), 0)

	old := b.read("x@1")
	a.must(a.DeleteVolume("x", true))
	a.commit("x@1", 0, 5, 200)
	a.must(a.DeleteSnapshot("y", "1"))
	a.commit("y@1", 0, 5, 300)
	a.run(b, request{}, limits{}, nil)
	if aside := b.Volumes()[1].Name; len(b.snapshots()) != 4 || !bytes.Equal(b.read(aside), old) || !bytes.Equal(b.read("y@1"), a.read("y@1")) {
		t.Fatalf("after names were used again: %v", b.snapshots())
	}
	a.mirror(b)
}

func TestAClonesOriginMayBeGone(t *testing.T) {
	a, b := newSite(t), newSite(t)
	a.commit("gold@1", 0, 200, 1)
	for _, name := range []string{"p", "q"} {
		a.must(a.Clone("gold", "1", name))
		a.commit(name+"@1", int(name[0]), 1, int(name[0])*10)
	}
	a.must(a.DeleteVolume("gold", true))
	a.run(b, request{Volumes: []string{"p"}}, limits{}, nil)
	b.expectNames("p@1")
	if report := a.mirror(b); report.SentBytes > 3*pool.BlockSize {
		t.Errorf("the sibling was no base: %+v", report)
	}
}

func TestChains(t *testing.T) {
	a, b, c := newSite(t), newSite(t), newSite(t)
	a.commit("v@1", 0, 100, 1)
	a.mirror(b)
	b.mirror(c)
	a.commit("v@2", 0, 10, 1000)
	a.expectBlocks(a.mirror(c), 10)
	b.run(c, request{Prune: true}, limits{}, nil) // it is behind, and must undo nothing
	c.expectLike(a)
	c.mirror(b)
	c.run(a, request{Prune: true}, limits{}, nil)
	a.commit("v@3", 0, 1, 2000) // it is still writable
	a.mirror(b)
}

func TestFailingOverAndBack(t *testing.T) {
	a, b := newSite(t), newSite(t)
	a.commit("v@0", 0, 100, 1)
	a.mirror(b)
	for round := range 4 {
		d, err := b.OpenDisk("v")
		b.must(err)
		if _, err := d.WriteAt(make([]byte, 512), 0); !errors.Is(err, pool.ErrReadOnly) {
			t.Fatalf("a write to a replica: %v", err)
		}
		b.must(cmp.Or(d.Close(), b.Promote("v")))
		b.commit(fmt.Sprint("v@", round+1), round, 3, 1000*(round+1))
		b.restart()
		b.expectBlocks(b.mirror(a), 3)
		a, b = b, a
	}
}

func TestPromotionDropsWhatACutRunLeft(t *testing.T) {
	a, b := newSite(t), newSite(t)
	a.commit("v@1", 0, 10, 1)
	a.mirror(b)
	a.commit("v@2", 0, 1024, 1000)
	_, _, _ = a.try(b, request{}, limits{}, 3*mib)
	if b.must(b.Promote("v")); !bytes.Equal(b.read("v"), a.read("v@1")) {
		t.Fatal("the promoted volume is not its last snapshot")
	}
}

func TestWhatOnlyTheDestinationHasStays(t *testing.T) {
	a, b := newSite(t), newSite(t)
	for _, v := range []string{"written", "snapshotted", "fine"} {
		a.commit(v+"@1", 0, 5, 1)
	}
	a.mirror(b)
	b.must(cmp.Or(b.Promote("written"), b.Promote("snapshotted")))
	b.write("written", 0, 1, 100)
	b.commit("snapshotted@own", 0, 1, 200)
	b.commit("taken@own", 0, 1, 300)
	for _, v := range []string{"written", "snapshotted", "fine", "taken"} {
		a.commit(v+"@2", 0, 1, 400)
	}
	written := b.read("written")
	a.run(b, request{Prune: true}, limits{}, map[string]string{
		"written": "snapshot rollback written@1", "snapshotted": "since the snapshot 1", "taken": "another volume called taken",
	})
	if b.expectNames("fine@1", "fine@2", "snapshotted@1", "snapshotted@own", "taken@own", "written@1"); !bytes.Equal(b.read("written"), written) {
		t.Fatal("a write at the destination was lost")
	}
	// These are the ways out that the errors name.
	b.must(cmp.Or(b.Rollback("written", "1"), b.DeleteSnapshot("snapshotted", "own"), b.Rollback("snapshotted", "1"), b.DeleteVolume("taken", true)))
	a.mirror(b)
}

func TestDeletionsAndHolds(t *testing.T) {
	a, b := newSite(t), newSite(t)
	for i := range 4 {
		a.commit(fmt.Sprint("v@", i), i, 1, i)
	}
	a.commit("w@0", 0, 1, 9)
	a.must(cmp.Or(a.HoldSnapshot("v", "0", true), a.HoldSnapshot("w", "0", true)))
	a.mirror(b)
	b.must(b.HoldSnapshot("v", "1", true))
	a.must(cmp.Or(a.HoldSnapshot("v", "0", false), a.HoldSnapshot("w", "0", false), a.DeleteVolume("w", true)))
	for i := range 4 {
		a.must(a.DeleteSnapshot("v", fmt.Sprint(i)))
	}
	a.commit("v@4", 0, 1, 20)
	a.run(b, request{}, limits{}, nil)
	a.run(b, request{Prune: true, DryRun: true}, limits{}, nil)
	b.expectNames("v@0", "v@1", "v@2", "v@3", "v@4", "w@0")
	a.run(b, request{Prune: true}, limits{}, nil)
	b.expectNames("v@1", "v@4")
}

func TestTwoCopiesOfOneVolumeStopNoOther(t *testing.T) {
	a, b, c := newSite(t), newSite(t), newSite(t)
	a.commit("v@1", 0, 5, 1)
	a.mirror(b)
	b.mirror(c)
	a.commit("v@2", 0, 5, 100)
	a.run(b, request{Prefix: "copy-"}, limits{}, nil)
	b.commit("other@1", 0, 5, 200)
	b.run(c, request{Prune: true}, limits{}, map[string]string{"copy-v": "it and v are copies"})
	b.run(c, request{Volumes: []string{"copy-v"}, Prefix: "b-"}, limits{}, nil)
	c.expectNames("b-copy-v@1", "b-copy-v@2", "other@1", "v@1")
}

func TestNamesComeOutRightWhenAChainIsCutShort(t *testing.T) {
	a, b, c := newSite(t), newSite(t), newSite(t)
	for i, name := range []string{"u", "v", "w"} {
		a.commit(name+"@1", 0, 1, 1+i)
	}
	a.mirror(b)
	b.mirror(c)
	for _, names := range [][2]string{{"u", "t"}, {"v", "u"}, {"t", "v"}, {"w", "x"}} {
		a.must(a.RenameVolume(names[0], names[1]))
	}
	a.commit("w@1", 0, 1, 10)
	a.mirror(c)
}
