package vectorhash

import (
	"fmt"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/zeebo/blake3"
	"golang.org/x/sys/unix"
)

// nativePaths lists every choice of kernels that this processor can run.
func nativePaths() map[string][]kernel {
	paths := map[string][]kernel{"portable": nil}
	for i, k := range supported {
		paths[fmt.Sprintf("%d lanes", k.lanes)] = supported[i:]
	}
	return paths
}

// guarded returns random bytes between two pages that fault when they are read.
// The bytes fault when they are written.
func guarded(t *testing.T, seed byte) []byte {
	const size = 256 << 10
	page := os.Getpagesize()
	all, err := unix.Mmap(-1, 0, size+2*page, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Munmap(all) })
	data := all[page:][:size]
	if err := unix.Mprotect(data, unix.PROT_READ|unix.PROT_WRITE); err != nil {
		t.Fatal(err)
	}
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	if err := unix.Mprotect(data, unix.PROT_READ); err != nil {
		t.Fatal(err)
	}
	return data
}

// checkAgainstOracle hashes batches of every size up to two full ones and a
// remainder. Every block of a batch has another alignment, and each round
// advances them all by a byte. Two of the blocks touch the guard pages.
func checkAgainstOracle(t *testing.T, kernels []kernel, rounds int) {
	data, random := guarded(t, 1), rand.New(rand.NewPCG(1, 2))
	var h Hasher
	for round := range rounds {
		for n := range 3*maxLanes + 1 {
			blocks := make([][]byte, n)
			for i := range blocks {
				blocks[i] = data[64*random.IntN((len(data)-BlockBytes)/64)+(round+i+n)%64:][:BlockBytes]
			}
			if n > 0 && random.IntN(2) == 0 {
				blocks[random.IntN(n)] = data[:BlockBytes]
				blocks[random.IntN(n)] = data[len(data)-BlockBytes:]
			}
			out := make([][32]byte, n+1)
			sum(&h, kernels, out, blocks)
			for i, b := range blocks {
				if want := blake3.Sum256(b); out[i] != want {
					t.Fatalf("round %d, block %d of %d: got %x, want %x", round, i, n, out[i], want)
				}
			}
			if out[n] != [32]byte{} {
				t.Fatalf("%d blocks gave one digest too many", n)
			}
		}
	}
}

func TestEveryPathGivesTheStandardDigests(t *testing.T) {
	for name, kernels := range nativePaths() {
		t.Run(name, func(t *testing.T) { checkAgainstOracle(t, kernels, 64) })
	}
}

func TestSumDoesNotAllocate(t *testing.T) {
	blocks, out := split(make([]byte, 23*BlockBytes)), make([][32]byte, 23)
	for name, kernels := range nativePaths() {
		var h Hasher
		if n := testing.AllocsPerRun(10, func() { sum(&h, kernels, out, blocks) }); n != 0 {
			t.Errorf("%s allocates %v times", name, n)
		}
	}
}

func TestSumRefusesWrongLengths(t *testing.T) {
	for name, c := range map[string]struct{ digests, blockBytes int }{
		"short block":     {1, BlockBytes - 1},
		"long block":      {1, BlockBytes + 1},
		"too few digests": {0, BlockBytes},
	} {
		t.Run(name, func(t *testing.T) {
			defer func() {
				if recover() == nil {
					t.Error("Sum did not panic")
				}
			}()
			Sum(new(Hasher), make([][32]byte, c.digests, 1), [][]byte{make([]byte, c.blockBytes)})
		})
	}
}

func split(data []byte) (blocks [][]byte) {
	for ; len(data) > 0; data = data[BlockBytes:] {
		blocks = append(blocks, data[:BlockBytes])
	}
	return blocks
}

// BenchmarkSum reports the process's CPU time for each block. The cold blocks
// are too many for the processor's caches.
func BenchmarkSum(b *testing.B) {
	data := make([]byte, 128<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	for name, kernels := range nativePaths() {
		for where, blocks := range map[string][][]byte{"warm": split(data[:256<<10]), "cold": split(data)} {
			for _, batch := range []int{1, 2, 4, 64} {
				b.Run(fmt.Sprintf("%s/%s/%d", name, where, batch), func(b *testing.B) {
					var h Hasher
					out, next, start := make([][32]byte, batch), 0, cpuNanoseconds(b)
					b.SetBytes(int64(batch) * BlockBytes)
					for b.Loop() {
						sum(&h, kernels, out, blocks[next:][:batch])
						next = (next + batch) % len(blocks)
					}
					b.ReportMetric(float64(cpuNanoseconds(b)-start)/float64(b.N*batch), "cpu-ns/block")
				})
			}
		}
	}
}

func cpuNanoseconds(b *testing.B) int64 {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &now); err != nil {
		b.Fatal(err)
	}
	return now.Nano()
}
