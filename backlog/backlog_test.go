package backlog_test

import (
	"fmt"
	"slices"
	"testing"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/snapshot"
)

var everywhere = allocator.Extent{End: 1 << 60}

// history drives a Backlog and a tree through numbered consistency points.
type history struct {
	*testing.T
	*backlog.Backlog
	tree *snapshot.Tree
	line snapshot.Line
}

func newHistory(t *testing.T) *history {
	tree := snapshot.NewTree()
	return &history{t, backlog.New(), tree, tree.NewLine().Line}
}

func (h *history) check(err error) {
	h.Helper()
	if err != nil {
		h.Fatal(err)
	}
}

// at flushes, and moves on to a consistency point.
func (h *history) at(cp snapshot.CP) snapshot.CP {
	h.Freeze()
	h.check(h.Flush(nil))
	for h.tree.Now() < cp {
		h.tree.Advance()
	}
	return cp
}

func (h *history) snapshot(line snapshot.Line, cp snapshot.CP) snapshot.Version {
	h.at(cp)
	v, err := h.tree.Snapshot(line)
	h.check(err)
	return v
}

func (h *history) clone(origin snapshot.Version) snapshot.Line {
	v, err := h.tree.Clone(origin)
	h.check(err)
	return v.Line
}

// ref stands for the paper's (block, inode, offset, line). A disk has no
// inodes, so the offset stands for both.
func ref(block allocator.Address, inode, offset backlog.Offset, line snapshot.Line) backlog.Reference {
	return backlog.Reference{Address: block, Offset: inode*100 + offset, Line: line, Length: 1}
}

// expect compares the joined records and the owners, before and after maintenance.
func (h *history) expect(records []backlog.Record, owners ...string) {
	h.Helper()
	h.at(h.tree.Now() + 1)
	for _, when := range []string{"before", "after"} {
		view := h.View(h.tree)
		var gotRecords []backlog.Record
		var gotOwners []string
		for r, err := range view.Records(everywhere) {
			h.check(err)
			gotRecords = append(gotRecords, r)
		}
		for o, err := range view.Owners(everywhere) {
			h.check(err)
			for _, cp := range o.Versions {
				version := fmt.Sprint(cp)
				if cp == snapshot.Head {
					version = "head"
				}
				gotOwners = append(gotOwners, fmt.Sprintf("%d in %d@%s", uint64(o.Address), o.Line, version))
			}
		}
		view.Close()
		if !slices.Equal(gotRecords, records) || !slices.Equal(gotOwners, owners) {
			h.Errorf("%s maintenance:\nrecords %v\nwant    %v\nowners %q\nwant   %q", when, gotRecords, records, gotOwners, owners)
		}
		h.check(h.Maintain(h.Context(), h.tree))
	}
}

func record(r backlog.Reference, from, to snapshot.CP) backlog.Record {
	return backlog.Record{Reference: r, From: from, To: to}
}

// Sections 4.1 and 4.2: a file of two blocks is made at 4 and cut to one at 7.
func TestPaperTruncation(t *testing.T) {
	h := newHistory(t)
	first, second := ref(100, 2, 0, h.line), ref(101, 2, 1, h.line)
	h.Add(first, h.at(4))
	h.Add(second, 4)
	h.snapshot(h.line, 5)
	h.Remove(second, h.at(7))
	h.expect([]backlog.Record{record(first, 4, snapshot.Forever), record(second, 4, 7)}, "100 in 1@5", "100 in 1@head", "101 in 1@5")
}

// Section 4.2.1: each From joins the smallest later To, and the result is masked.
func TestPaperJoin(t *testing.T) {
	h := newHistory(t)
	four, five := ref(103, 4, 0, h.line), ref(103, 5, 2, h.line)
	h.Add(four, h.at(10))
	early := h.snapshot(h.line, 11)
	h.Remove(four, h.at(12))
	h.snapshot(h.line, 14)
	h.Add(four, h.at(16))
	h.snapshot(h.line, 19)
	h.Remove(four, h.at(20))
	h.Add(five, h.at(30))
	rest := []backlog.Record{record(four, 16, 20), record(five, 30, snapshot.Forever)}
	h.expect(append([]backlog.Record{record(four, 10, 12)}, rest...), "103 in 1@11", "103 in 1@19", "103 in 1@head")
	h.check(h.tree.Delete(early))
	h.expect(rest, "103 in 1@19", "103 in 1@head")
}

// Section 4.2.2: a clone inherits block 103 and replaces it with 107 at 43.
func TestPaperClone(t *testing.T) {
	h := newHistory(t)
	original := ref(103, 5, 2, h.line)
	h.Add(original, h.at(30))
	origin := h.snapshot(h.line, 40)
	clone := h.clone(origin)
	inherited := record(original, 30, snapshot.Forever)
	h.expect([]backlog.Record{inherited}, "103 in 1@40", "103 in 1@head", "103 in 2@head")

	h.Remove(ref(103, 5, 2, clone), h.at(43))
	h.Add(ref(107, 5, 2, clone), 43)
	records := []backlog.Record{inherited, record(ref(103, 5, 2, clone), 0, 43), record(ref(107, 5, 2, clone), 43, snapshot.Forever)}
	h.expect(records, "103 in 1@40", "103 in 1@head", "107 in 2@head")

	// The origin becomes a zombie. The override holds no version, yet must stay.
	h.check(h.tree.Delete(origin))
	h.check(h.tree.Delete(snapshot.Version{Line: h.line, CP: snapshot.Head}))
	h.expect(records, "107 in 2@head")
	h.check(h.tree.Delete(snapshot.Version{Line: clone, CP: snapshot.Head}))
	h.expect(nil)
}

func TestOverridesApplyToClonesOfClones(t *testing.T) {
	h := newHistory(t)
	h.Add(ref(7, 0, 0, h.line), 1)
	child := h.clone(h.snapshot(h.line, 2))
	h.clone(h.snapshot(child, 3))
	h.Remove(ref(7, 0, 0, child), h.at(5))
	h.clone(h.snapshot(child, 6))
	h.expect([]backlog.Record{record(ref(7, 0, 0, h.line), 1, snapshot.Forever), record(ref(7, 0, 0, child), 0, 5)},
		"7 in 1@2", "7 in 1@head", "7 in 2@3", "7 in 3@head")
}

// Section 5.1: a pair inside one consistency point cancels, in either order.
func TestPairsCancel(t *testing.T) {
	h := newHistory(t)
	kept, brief := ref(1, 0, 0, h.line), ref(2, 0, 1, h.line)
	h.Add(kept, h.at(3))
	h.Remove(kept, h.at(4))
	h.Add(kept, 4)
	h.Add(brief, 4)
	h.Remove(brief, 4)
	h.Freeze()
	h.check(h.Flush(func(r backlog.Reference, _ bool) { t.Errorf("%v was written", r) }))
	h.expect([]backlog.Record{record(kept, 3, snapshot.Forever)}, "1 in 1@head")
}

func TestRewriteMovesRecords(t *testing.T) {
	h := newHistory(t)
	for block := range allocator.Address(3) {
		h.Add(ref(10+block, 0, backlog.Offset(block), h.line), 1)
	}
	h.at(2)
	view, rewrite := h.View(h.tree), h.NewRewrite()
	rewrite.Hide(allocator.Span(10, 1))
	h.check(rewrite.Delete(view, allocator.Span(11, 1)))
	moved := record(ref(50, 0, 0, h.line), 1, snapshot.Forever)
	rewrite.Put(moved)
	h.check(rewrite.Apply())
	view.Close()
	// The deletion vector must not hide a later use of the address.
	h.Add(ref(10, 0, 9, h.line), 2)
	h.expect([]backlog.Record{record(ref(10, 0, 9, h.line), 2, snapshot.Forever), record(ref(12, 0, 2, h.line), 1, snapshot.Forever), moved},
		"10 in 1@head", "12 in 1@head", "50 in 1@head")
}

func TestAMillionOwnersStream(t *testing.T) {
	h := newHistory(t)
	const n = 1_000_000
	for offset := range backlog.Offset(n) {
		h.Add(ref(5, 0, offset, h.line), 1)
	}
	h.at(2)
	view := h.View(h.tree)
	defer view.Close()
	owners := 0
	allocations := testing.AllocsPerRun(1, func() {
		owners = 0
		for _, err := range view.Owners(everywhere) {
			h.check(err)
			owners++
		}
	})
	if owners != n || allocations > 100 {
		t.Fatalf("%d owners, in %v allocations", owners, allocations)
	}
}
