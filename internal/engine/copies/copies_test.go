package copies_test

import (
	"errors"
	"testing"

	"dedupvol/internal/pool"
	"dedupvol/internal/pool/pooltest"
)

func TestCopiesAreMadeAndDropped(t *testing.T) {
	r := pooltest.New(t, 0)
	r.Age()
	for _, copies := range []int{2, 1} {
		r.Must(r.SetCopies(t.Context(), copies, nil))
		var used int64
		for _, d := range r.Devices() {
			used += d.UsedBytes
		}
		if s := r.Status(); s.Copies != copies || s.UnderprotectedBytes != 0 || used/r.LiveBytes() != int64(copies) {
			t.Errorf("%d copies of %d bytes take %d; %d lack copies", copies, r.LiveBytes(), used, s.UnderprotectedBytes)
		}
		r.CutPower()
		r.Verify()
	}
}

func TestCopiesThatCannotBeKeptAreRefused(t *testing.T) {
	r := pooltest.New(t, 0)
	r.LiftStoreLimit()
	const many = 4096 // as much as one device holds
	r.Must(r.CreateVolume("large", many*pool.BlockSize))
	r.Use("large", func(d *pool.Disk) {
		for at := range many {
			r.Must(pooltest.ErrorOf(d.WriteAt(pooltest.Content(at), int64(at)*pool.BlockSize)))
		}
	})
	for copies, want := range map[int]error{2: pool.ErrNoSpace, 3: pool.ErrInvalid} {
		if err := r.SetCopies(t.Context(), copies, nil); !errors.Is(err, want) || r.Status().Copies != 1 {
			t.Errorf("%d copies: %v, want %v; the pool has %d", copies, err, want, r.Status().Copies)
		}
	}
}
