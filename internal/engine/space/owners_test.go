package space_test

import (
	"reflect"
	"slices"
	"testing"

	"dedupvol/internal/pool"
	"dedupvol/internal/pool/pooltest"
)

func TestOwnersAndExclusiveBytesFollowEachVersion(t *testing.T) {
	r := pooltest.New(t, 0)
	r.Write([]int{0, 1, 2, 3}, pooltest.Distinct)
	r.Must(pooltest.ErrorOf(r.CreateSnapshot("v", "s")))
	r.Write([]int{3}, func(int) int { return 0 }) // shares the first block
	type use struct {
		snapshot      string
		first, blocks int64
	}
	got := map[use]bool{}
	for _, o := range slices.Concat(r.OwnersOn("dev1"), r.OwnersOn("dev2")) {
		got[use{o.Snapshot, o.Offset / pool.BlockSize, o.Length / pool.BlockSize}] = true
	}
	if want := (map[use]bool{{"s", 0, 4}: true, {"", 0, 3}: true, {"", 3, 1}: true}); !reflect.DeepEqual(got, want) {
		t.Errorf("%v, want %v", got, want)
	}
	if bytes, err := r.WouldFree(t.Context(), []string{"v@s"}); err != nil || bytes != pool.BlockSize {
		t.Errorf("deleting the snapshot would free %d (%v)", bytes, err)
	}
	r.Must(r.DeleteSnapshot("v", "s"))
	r.Must(pooltest.ErrorOf(r.GC(t.Context(), nil)))
	if s := r.Status(); !s.Exact || s.UniqueBytes != 3*pool.BlockSize {
		t.Errorf("%d bytes are left (exact: %v)", s.UniqueBytes, s.Exact)
	}
}
