package scrub_test

import (
	"testing"

	"dedupvol/internal/pool"
	"dedupvol/internal/pool/pooltest"
)

func TestAScrubNamesABadBlockAndForgetsItOnceItIsWell(t *testing.T) {
	r := pooltest.New(t, 0)
	r.Write(r.Random.Perm(pooltest.Blocks), pooltest.Distinct)
	for _, want := range []int{1, 0} {
		bad := r.Spoil() // the second time undoes the first
		report, err := r.Scrub(t.Context(), 0, nil)
		if err != nil || report.Blocks != pooltest.Blocks || report.BadBlocks != int64(want) || len(report.Damage) != want || want > 0 && report.Damage[0].Offset != bad.Offset {
			t.Fatalf("%+v, %v; want %d bad", report, err, want)
		}
		if err := r.ClearErrors([]string{"dev1"}); err != nil {
			t.Fatal(err)
		}
		if warnings := r.Status().Warnings; len(warnings) != want {
			t.Errorf("warnings %q", warnings)
		}
	}
}

func TestAScrubHealsABadBlockFromItsTwin(t *testing.T) {
	r := pooltest.New(t, 0)
	r.Write(r.Random.Perm(pooltest.Blocks), pooltest.Distinct)
	at := int(r.Spoil().Offset / pool.BlockSize)
	if report, err := r.Scrub(t.Context(), 0, nil); err != nil || report.BadBlocks != 1 || report.HealedBlocks != 0 {
		t.Fatalf("with no twin: %+v, %v", report, err)
	}
	r.Write([]int{(at + 1) % pooltest.Blocks}, func(int) int { return at })
	if report, err := r.Scrub(t.Context(), 0, nil); err != nil || report.BadBlocks != 0 || report.HealedBlocks != 1 || len(report.Damage) > 0 {
		t.Fatalf("with a twin: %+v, %v", report, err)
	}
	r.Verify()
}
