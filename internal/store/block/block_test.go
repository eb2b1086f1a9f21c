package block

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"testing"

	"dedupvol/internal/store/wire"
)

func randomBlock(seed byte) []byte {
	plain := make([]byte, Size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(plain)
	return plain
}

// The digest is the BLAKE3 authors' test vector for 4096 bytes.
func TestFingerprintIsBLAKE3(t *testing.T) {
	plain := make([]byte, Size)
	for i := range plain {
		plain[i] = byte(i % 251)
	}
	var h Hasher
	h.Fingerprint(randomBlock(1))
	if got := h.Fingerprint(plain); hex.EncodeToString(got[:]) != "015094013f57a5277b59d8475c0501042c0b642e531b0a1c8f58d2163229e969" {
		t.Fatalf("fingerprint %x", got)
	}
}

func TestPackShrinksWhatCanShrink(t *testing.T) {
	for name, c := range map[string]struct {
		plain   []byte
		shrinks bool
	}{
		"random":             {randomBlock(1), false},
		"one byte":           {append([]byte{1}, make([]byte, Size-1)...), true},
		"text":               {bytes.Repeat([]byte("sixteen bytes.. "), Size/16), true},
		"repeated sector":    {bytes.Repeat(randomBlock(2)[:512], 8), true},
		"repeated half":      {bytes.Repeat(randomBlock(3)[:2048], 2), true},
		"random with a tail": {append(randomBlock(4)[:Size-512], make([]byte, 512)...), true},
	} {
		for _, compression := range []Compression{MinLZ, S2, Zstd, None} {
			stored, out := pack(make([]byte, ScratchBytes), c.plain, compression), randomBlock(9)
			if shrank := len(stored) < Size; shrank != (c.shrinks && compression != None) {
				t.Errorf("%s with %s takes %d bytes", name, compression, len(stored))
			}
			if err := codec.Verify(out, stored, Sum(c.plain)); err != nil || !bytes.Equal(out, c.plain) {
				t.Errorf("%s with %s does not come back: %v", name, compression, err)
			}
			if err := codec.Verify(out, stored, Sum(c.plain)+1); !errors.Is(err, wire.ErrDamaged) {
				t.Errorf("%s with %s passes a wrong checksum: %v", name, compression, err)
			}
		}
	}
}

func FuzzUnpack(f *testing.F) {
	for _, c := range []Compression{MinLZ, S2, Zstd} {
		f.Add(pack(make([]byte, ScratchBytes), bytes.Repeat([]byte("abcd"), Size/4), c))
	}
	f.Fuzz(func(t *testing.T, stored []byte) {
		out := bytes.Repeat([]byte{0xaa}, 2*Size)
		if _ = codec.Decode(out, stored); bytes.Count(out[Size:], []byte{0xaa}) != Size {
			t.Fatal("Unpack wrote past the block")
		}
	})
}

func TestFingerprintsAgreeWithFingerprint(t *testing.T) {
	var h Hasher
	var blocks [][]byte
	for n := range byte(40) {
		out := make([]Fingerprint, n)
		if allocations := testing.AllocsPerRun(1, func() { h.Fingerprints(out, blocks) }); allocations != 0 {
			t.Errorf("%d blocks cost %v allocations", n, allocations)
		}
		for i, plain := range blocks {
			if out[i] != h.Fingerprint(plain) {
				t.Fatalf("block %d of %d has the fingerprint %x", i, n, out[i])
			}
		}
		blocks = append(blocks, randomBlock(n))
	}
}

var codec Codec

func TestEveryStoredLengthHasACode(t *testing.T) {
	for length := uint16(1); length <= MaxStoredBytes; length++ {
		if code := LengthCode(length); LengthOf(code) != length || length <= Size && code != uint64(Size-length) {
			t.Fatalf("%d has the code %d, which stands for %d", length, code, LengthOf(code))
		}
	}
	for _, code := range []uint64{Size, MaxStoredBytes + 1, 1 << 16} {
		if length := LengthOf(code); length != 0 {
			t.Errorf("%d stands for %d", code, length)
		}
	}
}

func TestABatchHashesWhatDecodes(t *testing.T) {
	text, random := bytes.Repeat([]byte("abcd"), Size/4), randomBlock(1)
	b := new(Batch)
	b.Load(codec, [][]byte{pack(make([]byte, ScratchBytes), text, S2), nil, random, {0xff}, make([]byte, MaxStoredBytes)})
	for i, want := range [][]byte{text, nil, random, nil, nil} {
		if !bytes.Equal(b.Plain[i], want) || want != nil && b.Fingerprints[i].Check(want) != nil {
			t.Errorf("block %d is wrong", i)
		}
	}
}
