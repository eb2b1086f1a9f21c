package block

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/wire"
)

func TestSealedBlocks(t *testing.T) {
	c, scratch := Codec{Keys: crypt.NewKeys(crypt.Tuning{})}, make([]byte, ScratchBytes)
	for _, plain := range [][]byte{randomBlock(1), bytes.Repeat([]byte("some text, "), Size)[:Size]} {
		fingerprint := new(Hasher).Fingerprint(plain)
		sum := c.Sum(plain, &fingerprint)
		if c.Check(plain, sum) != nil || c.Check(plain, Sum(plain)) == nil {
			t.Error("the checksum must be masked, with or without the fingerprint at hand")
		}
		for _, method := range []Compression{None, MinLZ, S2, Zstd} {
			stored := bytes.Clone(c.Encode(scratch, plain, nil, &fingerprint, method))
			shrunk := bytes.Clone(c.Shrink(scratch, plain, stored))
			if again := c.Shrink(scratch, plain, shrunk); !bytes.Equal(again, shrunk) || len(stored) > MaxStoredBytes || c.Verbatim(uint16(len(stored))) {
				t.Errorf("%s: %d bytes shrink to %d, and then to %d", method, len(stored), len(shrunk), len(again))
			}
			got := make([]byte, Size)
			if err := (Codec{}).Decode(got, c.Export(scratch, plain, stored)); err != nil || !bytes.Equal(got, plain) {
				t.Errorf("%s: another pool cannot read the exported form (%v)", method, err)
			}
			for _, stored := range [][]byte{stored, shrunk} {
				checkEachPlace(t, c, plain, stored, sum)
			}
		}
	}
}

// checkEachPlace wants a block verified in each place of a buffer, and its neighbours left alone.
func checkEachPlace(t *testing.T, c Codec, plain, stored []byte, sum Checksum) {
	t.Helper()
	for n := range 3 {
		want := slices.Concat(randomBlock(5), randomBlock(6), randomBlock(7))
		buffer, changed := bytes.Clone(want), bytes.Clone(stored)
		changed[len(changed)/2] ^= 1
		forged, misplaced := c.VerifyNth(buffer, n, changed, sum), c.VerifyNth(buffer, n, stored, sum+1)
		copy(want[n*Size:], plain)
		if err := c.VerifyNth(buffer, n, stored, sum); err != nil || !bytes.Equal(buffer, want) || !errors.Is(forged, wire.ErrDamaged) || !errors.Is(misplaced, wire.ErrDamaged) {
			t.Errorf("%d bytes as block %d: %v; changed: %v; with another checksum: %v", len(stored), n, err, forged, misplaced)
		}
	}
}
