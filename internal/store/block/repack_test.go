package block

import (
	"bytes"
	"math/rand/v2"
	"os"
	"sync"
	"testing"
)

// programBlocks returns blocks from all over the test's own executable.
func programBlocks(t testing.TB) (blocks [][]byte) {
	path, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	for at := 0; at+Size <= len(data); at += 5 * Size {
		blocks = append(blocks, data[at:][:Size])
	}
	return blocks
}

func TestRepackShrinksAProgram(t *testing.T) {
	before, after := 0, 0
	for _, plain := range programBlocks(t) {
		stored := pack(make([]byte, ScratchBytes), plain, S2)
		before += len(stored)
		after += len(codec.Shrink(make([]byte, ScratchBytes), plain, stored))
	}
	if after > before*85/100 {
		t.Fatalf("%d bytes became %d", before, after)
	}
}

func TestRepackedBlocksComeBackAndStay(t *testing.T) {
	blocks, random := programBlocks(t), rand.New(rand.NewPCG(1, 2))
	for n := 1; n <= Size; n += 63 {
		cut, few := make([]byte, Size), make([]byte, Size)
		copy(cut, randomBlock(byte(n))[:n])
		for i := range n {
			few[i] = byte(random.IntN(4))
		}
		blocks = append(blocks, cut, few)
	}
	var workers sync.WaitGroup
	for _, compression := range []Compression{MinLZ, S2, Zstd, None} {
		workers.Go(func() {
			out, scratch := randomBlock(9), make([]byte, ScratchBytes)
			for i, plain := range blocks {
				stored := pack(make([]byte, ScratchBytes), plain, compression)
				packed := codec.Shrink(make([]byte, ScratchBytes), plain, stored)
				if err := codec.Decode(out, packed); err != nil || !bytes.Equal(out, plain) {
					t.Errorf("block %d from %s does not come back: %v", i, compression, err)
				}
				if !bytes.Equal(packed, stored) && (len(packed) >= len(stored) || !isZstd(packed) || isZstd(stored)) {
					t.Errorf("block %d from %s changed needlessly, from %d bytes to %d", i, compression, len(stored), len(packed))
				}
				if !bytes.Equal(codec.Shrink(scratch, plain, packed), packed) {
					t.Errorf("block %d from %s changes a second time", i, compression)
				}
				if !bytes.Equal(codec.Shrink(scratch, plain, stored), packed) {
					t.Errorf("block %d from %s does not always get the same form", i, compression)
				}
			}
		})
	}
	workers.Wait()
}

func TestIsZstdIsNotMisledByContent(t *testing.T) {
	plain := bytes.Repeat([]byte(zstdMagic), Size/len(zstdMagic))
	for _, compression := range []Compression{MinLZ, S2, Zstd, None} {
		if got := isZstd(pack(make([]byte, ScratchBytes), plain, compression)); got != (compression == Zstd) {
			t.Errorf("IsZstd is %v for a block packed with %s", got, compression)
		}
	}
}

func BenchmarkRepack(b *testing.B) {
	blocks, scratch := programBlocks(b), make([]byte, ScratchBytes)
	b.SetBytes(Size)
	for i := 0; b.Loop(); i++ {
		codec.Shrink(scratch, blocks[i%len(blocks)], blocks[i%len(blocks)])
	}
}

func TestOnlyAPoolThatIsSetToMinLZImportsIt(t *testing.T) {
	plain := bytes.Repeat([]byte("sixteen bytes.. "), Size/16)
	exported := codec.Export(nil, plain, pack(make([]byte, ScratchBytes), plain, MinLZ))
	for _, method := range []Compression{MinLZ, S2, Zstd, None} {
		stored := adopt(make([]byte, ScratchBytes), plain, exported, method)
		if err := codec.Verify(make([]byte, Size), stored, Sum(plain)); err != nil || isMinLZ(stored) != (method == MinLZ) {
			t.Errorf("a pool that is set to %s stores %x: %v", method, stored[:8], err)
		}
	}
}

func BenchmarkCodec(b *testing.B) {
	blocks, scratch, out := programBlocks(b), make([]byte, ScratchBytes), make([]byte, Size)
	for _, method := range []Compression{MinLZ, S2, Zstd} {
		var stored [][]byte
		total := 0
		for _, plain := range blocks {
			stored = append(stored, bytes.Clone(pack(scratch, plain, method)))
			total += len(stored[len(stored)-1])
		}
		b.Run(string(method)+"/encode", func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				pack(scratch, blocks[i%len(blocks)], method)
			}
			b.ReportMetric(float64(total)/float64(len(blocks)), "stored-B/op")
		})
		b.Run(string(method)+"/decode", func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				if err := codec.Decode(out, stored[i%len(stored)]); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
