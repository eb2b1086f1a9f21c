package layout_test

import (
	"testing"

	"dedupvol/internal/pool"
	"dedupvol/internal/pool/pooltest"
)

func TestDefragJoinsFragmentsAndThenHasNothingToDo(t *testing.T) {
	r := pooltest.New(t, 0)
	r.Write(r.Random.Perm(pooltest.Blocks), pooltest.Distinct)
	for _, moves := range []bool{true, false} {
		reports, err := r.Defrag(t.Context(), []string{"v", "v"}, nil)
		if err != nil || len(reports) != 1 || reports[0].Blocks != pooltest.Blocks || reports[0].FragmentsAfter > pooltest.Blocks/25 || (reports[0].MovedBytes > 0) != moves {
			t.Fatalf("%+v, %v", reports, err)
		}
	}
	r.Verify()
}

func TestASharedBlockStaysWithTheFirstVolumeNamed(t *testing.T) {
	r := pooltest.New(t, 0)
	r.Write(r.Random.Perm(pooltest.Blocks), pooltest.Distinct)
	r.Must(r.CreateVolume("reversed", pooltest.Blocks*pool.BlockSize))
	r.Use("reversed", func(d *pool.Disk) {
		for at := range pooltest.Blocks {
			r.Must(pooltest.ErrorOf(d.WriteAt(pooltest.Content(pooltest.Blocks-1-at), int64(at)*pool.BlockSize)))
		}
	})
	reports, err := r.Defrag(t.Context(), []string{"v", "reversed"}, nil)
	if err != nil || reports[0].FragmentsAfter > pooltest.Blocks/25 || reports[1].MovedBytes != 0 {
		t.Fatalf("%+v, %v", reports, err)
	}
}
