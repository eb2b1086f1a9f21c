package merging

import (
	"errors"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/stores"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device/simdisk"
)

// idleCore never moves blocks, and counts the calls for cleaning.
type idleCore struct{ lows int }

func (*idleCore) CatchUp() error { return nil }
func (*idleCore) IsMoving() bool { return false }
func (c *idleCore) SpaceIsLow()  { c.lows++ }

// withRuns returns a Merger whose block map has so many runs, each with an entry of a line that was deleted.
func withRuns(t *testing.T, runs int) (*Merger, *stores.Stores) {
	offers := []members.Offer{{Device: simdisk.NewMachine(1).NewDisk(64 << 20).Open()}}
	created := stores.Create(offers, stores.Config{})
	s, _, err := stores.Open(offers, stores.Options{})
	if err = errors.Join(created, err); err != nil {
		t.Fatal(err)
	}
	tree := s.Tree.Load()
	gone, from := tree.NewLine(), tree.Now()
	err = tree.Delete(gone)
	tree.Advance()
	for i := 0; i < runs && err == nil; i++ {
		batch := s.MapTable.NewBatch()
		batch.Put(blockmap.Entry{Line: gone.Line, Offset: block.Offset(i), From: from, Ref: block.Ref{Address: allocator.At(1, 1<<20), Length: 1}}.Record())
		err = batch.Apply()
	}
	if err != nil {
		t.Fatal(err)
	}
	return New(Env{Tables: s.Tables(), Tree: &s.Tree, Index: s.Index, Media: s.Media, Accounts: s.Accounts, Jobs: s.Jobs, Core: new(idleCore)}), s
}

func TestMergesPayTheDebtOffAndPurgeWhatNoVersionNeeds(t *testing.T) {
	m, s := withRuns(t, backlogRuns+2)
	if m.OfferMerges(); m.Debt() != 2 {
		t.Fatalf("the debt is %d before the task is raised", m.Debt())
	}
	m.Task.Raise()
	if m.OfferMerges(); m.Debt() >= 0 || m.Merges.Load() == 0 {
		t.Errorf("the debt is %d after %d merges", m.Debt(), m.Merges.Load())
	}
	if err := m.Compact(t.Context(), nil); err != nil || s.MapTable.Stats().Records != 0 {
		t.Errorf("%+v are left: %v", s.MapTable.Stats(), err)
	}
}

func TestAMergeWithoutRoomAsksForCleaning(t *testing.T) {
	m, s := withRuns(t, backlogRuns)
	s.Space.SetFences([]allocator.Extent{allocator.Whole(1)})
	if m.MergeAll(t.Context()); m.Merges.Load() != 0 || m.Core.(*idleCore).lows == 0 {
		t.Errorf("%d merges were made, and %+v", m.Merges.Load(), m.Core)
	}
}
