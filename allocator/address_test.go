package allocator

import (
	"slices"
	"testing"
)

func TestJoinMergesOnlyExtentsThatAdjoin(t *testing.T) {
	got := Join([]Extent{{30, 40}, {10, 20}, {41, 50}, {20, 30}})
	if want := []Extent{{10, 40}, {41, 50}}; !slices.Equal(got, want) {
		t.Errorf("%v, want %v", got, want)
	}
}
