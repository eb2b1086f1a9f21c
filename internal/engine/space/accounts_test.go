package space

import (
	"slices"
	"testing"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/segment"
)

const segmentBytes = 1 << 20

var first, second = allocator.At(1, 0), allocator.At(1, segmentBytes)

// newAccounts returns accounts with some available segments, and with floors of 6 for
// writers and 4 for the rest.
func newAccounts(available int64) *Accounts {
	space := allocator.New(segmentBytes)
	if available > 0 {
		space.Free(allocator.Span(allocator.At(2, 0), available*segmentBytes))
	}
	a := NewAccounts(space, segment.NewTable(segmentBytes), blob.NewMemory().Store, 0)
	a.reserves.Store(&Reserves{StoreLimit: 100, CleanerSegments: 4})
	return a
}

func TestWhoMayGrowTheLog(t *testing.T) {
	type allowed = [3]bool // by Purpose
	for name, c := range map[string]struct {
		available, pending, trimmed int64
		overdraft                   bool
		want                        allowed
	}{
		"above all floors":           {available: 7, pending: 199, trimmed: 99, want: allowed{true, true, true}},
		"at the writers' floor":      {available: 6, want: allowed{false, true, true}},
		"at the lowest floor":        {available: 4},
		"when cleaning fails":        {available: 2, overdraft: true, want: allowed{false, true, true}},
		"with the last segment":      {available: 1, overdraft: true, want: allowed{false, false, true}},
		"with full write stores":     {available: 7, pending: 200, want: allowed{false, false, true}},
		"when trims have their half": {available: 7, pending: 100, trimmed: 100, want: allowed{true, false, true}},
	} {
		a := newAccounts(c.available)
		a.AddPending(c.pending)
		a.AddTrimmed(c.trimmed)
		if got := (allowed{a.HasRoom(Writing, c.overdraft), a.HasRoom(Trimming, c.overdraft), a.HasRoom(Deleting, c.overdraft)}); got != c.want {
			t.Errorf("%s: %v, want %v", name, got, c.want)
		}
	}
}

func TestReservesTakeASmallerShareOfALargerPool(t *testing.T) {
	a, before := newAccounts(0), 0.0
	for open := int64(32 << 20); open <= 1<<40; open *= 4 {
		share := float64(a.RoomIn(open)) / float64(open)
		if share <= before || share > 0.99 {
			t.Errorf("%.4f of %d bytes can be filled, and %.4f of a quarter of that", share, open, before)
		}
		before = share
	}
}

func TestFreedSegmentsWaitForTheirCheckpoint(t *testing.T) {
	a, freed := newAccounts(0), []allocator.Extent{allocator.Span(first, segmentBytes)}
	if a.Moved(freed); a.allocator.IsFree(freed[0]) {
		t.Error("it is free at once")
	}
	if a.allocator.Release(a.allocator.Mark()); !a.allocator.IsFree(freed[0]) {
		t.Error("it is never free")
	}
	if once, twice := a.TakeUndiscarded(), a.TakeUndiscarded(); !slices.Equal(once, freed) || twice != nil {
		t.Errorf("to discard: %v, and then %v", once, twice)
	}
}

func TestWhatMakesTheFiguresOutOfDate(t *testing.T) {
	for name, c := range map[string]struct {
		event           func(*Accounts)
		exact, surveyed bool
	}{
		"a checkpoint's own need": {func(a *Accounts) { a.AddPending(1) }, true, true},
		"a change":                {func(a *Accounts) { a.Changed(1) }, false, false},
		"a change, checkpointed":  {func(a *Accounts) { a.Changed(1); a.Freeze() }, true, false},
		"a deletion":              {(*Accounts).Deleted, false, true},
		"a stale segment":         {(*Accounts).MarkAllStale, false, true},
		"a survey":                {func(a *Accounts) { a.Changed(1); a.endSurvey(a.Freeze(), true) }, true, true},
		"a survey that is rough":  {func(a *Accounts) { a.Changed(1); a.endSurvey(a.Freeze(), false) }, true, false},
	} {
		a := newAccounts(0)
		a.segments.Set(first, segment.Info{State: segment.Sealed})
		if c.event(a); a.TotalsExact() != c.exact || a.History().Surveyed() != c.surveyed {
			t.Errorf("%s: exact: %v; surveyed: %v", name, a.TotalsExact(), a.History().Surveyed())
		}
	}
}

func TestATallyEstimatesWhatDiedInEachSegment(t *testing.T) {
	a := newAccounts(0)
	for _, at := range []allocator.Address{first, second} {
		a.segments.Set(at, segment.Info{State: segment.Sealed, LiveBlocks: 10, LiveBytes: 1000})
	}
	tally := a.NewTally()
	tally.Note(backlog.Reference{Address: first, Length: 100}, false)
	tally.Note(backlog.Reference{Address: first + 100, Length: 100}, false)
	// The second segment grew by four blocks. One has two owners, and the others none.
	tally.Note(backlog.Reference{Address: second, Length: 100}, true)
	tally.Note(backlog.Reference{Address: second, Offset: 1, Length: 100}, true)
	tally.Finish([]segment.Growth{{Segment: second, Bytes: 400}})
	for at, want := range map[allocator.Address]uint32{first: 200, second: 300} {
		if info := a.segments.Get(at); info.DroppedBytes != want || info.Flags&segment.Stale == 0 {
			t.Errorf("%v: %+v, want %d dropped", at, info, want)
		}
	}
}
