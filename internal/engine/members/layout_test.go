package members

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/redundancy"
	"dedupvol/internal/store/wire"
)

const mib = 1 << 20

func testLayout(devices int) *Layout {
	l := &Layout{Policy: redundancy.Policy{Copies: 2, Assured: 1}}
	for id := range allocator.DeviceID(devices) {
		l.Members = append(l.Members, Member{Label: label.Label{Pool: label.PoolID{1}, Serial: uint64(100 + id), ID: id + 1, Name: fmt.Sprint("dev", id+1), SizeBytes: 16 * mib, SegmentBytes: mib}})
	}
	return l
}

// between returns a range of the first device, given in MiB.
func between(start, end int64) allocator.Extent {
	return allocator.Span(allocator.At(1, start*mib), (end-start)*mib)
}

func TestCuttingARangeOutOfTheFences(t *testing.T) {
	type list = []allocator.Extent
	fences := list{between(2, 6), between(8, 10)}
	for name, c := range map[string]struct {
		cut     allocator.Extent
		want    list
		openMiB int64 // of the cut, before
	}{
		"between two":    {between(6, 8), fences, 2},
		"inside one":     {between(3, 4), list{between(2, 3), between(4, 6), between(8, 10)}, 0},
		"across two":     {between(5, 9), list{between(2, 5), between(9, 10)}, 2},
		"past the first": {between(7, 9), list{between(2, 6), between(9, 10)}, 1},
		"everything":     {between(0, 16), nil, 10},
	} {
		if got, open := Without(fences, c.cut), OpenIn(c.cut, fences); !slices.Equal(got, c.want) || open != c.openMiB*mib {
			t.Errorf("%s: %v are left, and %d bytes were open", name, got, open)
		}
	}
}

func TestARangeIsClippedToItsDevice(t *testing.T) {
	for r, want := range map[Range]allocator.Extent{
		{}: between(0, 16), {mib, 2 * mib}: between(1, 2), {mib, 99 * mib}: between(1, 16),
		{-1, mib}: {}, {mib, mib}: {}, {16 * mib, 0}: {},
	} {
		if got, err := r.On(testLayout(1).Members[0]); got != want || errors.Is(err, fault.ErrInvalid) != (want == allocator.Extent{}) {
			t.Errorf("%v: %v, %v", r, got, err)
		}
	}
}

func TestALayoutGainsWhatWasAddedOrHasGrown(t *testing.T) {
	before, after := testLayout(2), testLayout(3)
	after.Members[0].SizeBytes += 4 * mib
	after.Members[1].SizeBytes -= 4 * mib
	want := []allocator.Extent{allocator.Span(before.Members[0].Usable().End, 4*mib), after.Members[2].Usable()}
	if got := after.GainedOver(before); !slices.Equal(got, want) {
		t.Errorf("%v, want %v", got, want)
	}
}

func TestOnlyASoundLayoutIsReadBack(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*Layout)
		sound  bool
	}{
		"as it is":                    {func(*Layout) {}, true},
		"with no migration":           {func(l *Layout) { l.Migration = nil }, true},
		"with no device":              {func(l *Layout) { l.Members = nil }, false},
		"with an ID twice":            {func(l *Layout) { l.Members[1].ID = 1 }, false},
		"with other segments":         {func(l *Layout) { l.Members[1].SegmentBytes /= 2 }, false},
		"assured above copies":        {func(l *Layout) { l.Assured = 3 }, false},
		"with a fence on two devices": {func(l *Layout) { l.Fences[0].End = allocator.At(2, 1) }, false},
	} {
		l := testLayout(2)
		l.Members[1].Behind, l.Fences = true, []allocator.Extent{between(1, 2), between(4, 8)}
		l.Migration = &Migration{Ranges: l.Fences[1:], Fences: l.Fences[:1], To: []allocator.DeviceID{2}, RateBytes: 1, TotalBytes: 2, RoomBytes: 3}
		c.change(l)
		var w wire.Writer
		l.EncodeDevices(&w)
		l.EncodeClosed(&w)
		r := wire.NewReader(w.Data)
		got, _ := DecodeDevices(r, mib) // r keeps the error
		if got.DecodeClosed(r); (r.Err() == nil) != c.sound || c.sound && !reflect.DeepEqual(got, l) {
			t.Errorf("%s: %+v, %v", name, got, r.Err())
		}
	}
}
