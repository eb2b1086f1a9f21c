package cleaner_test

import (
	"errors"
	"fmt"
	"syscall"
	"testing"

	"dedupvol/internal/pool"
	"dedupvol/internal/pool/pooltest"
)

// fillWithText writes text, which zstd packs better than S2, until the pool is full.
func fillWithText(r *pooltest.Rig) {
	r.Must(r.CreateVolume("text", 256<<20))
	r.Use("text", func(d *pool.Disk) {
		const pieceBytes = 16 * pool.BlockSize
		for at := int64(0); ; at += pieceBytes {
			var text []byte
			for len(text) < pieceBytes {
				text = fmt.Appendf(text, "entry %d is %x\n", r.Random.IntN(1e6), r.Random.Uint64())
			}
			_, err := d.WriteAt(text[:pieceBytes], at)
			if errors.Is(err, syscall.ENOSPC) {
				return
			}
			r.Must(err)
		}
	})
}

// In a full pool the cleaner has to make room, and so moves blocks whose turn has not come.
func TestOneRecompressionOfAFullPoolLeavesNothingToShrink(t *testing.T) {
	r := pooltest.New(t, 1)
	r.Age()
	r.LiftStoreLimit()
	fillWithText(r)
	full := r.Status().StoredBytes
	r.Must(pooltest.ErrorOf(r.Recompress(r.Context(), nil)))
	once := r.Status().StoredBytes
	again, err := r.Recompress(r.Context(), nil)
	r.Must(err)
	if twice := r.Status().StoredBytes; once >= full || twice != once || again.MovedBytes != 0 {
		t.Errorf("%d stored bytes became %d, and then %d in a second run that moved %d", full, once, twice, again.MovedBytes)
	}
	r.Verify()
}
