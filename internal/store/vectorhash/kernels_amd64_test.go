package vectorhash

import (
	"bytes"
	"os"
	"os/exec"
	"testing"
	"unsafe"
)

const assemblyFile = "kernels_amd64.s"

// Many machines that run the tests lack AVX-512, so its assembly is also run
// by an interpreter. One round of batches has every size and every alignment.
func TestInterpretedAVX512GivesTheStandardDigests(t *testing.T) {
	p := parseAssembly(t, assemblyFile)
	interpreted := avx512
	interpreted.chunks = func(out *values, chunks *inputs, counters *row) {
		p.call("chunksAVX512", unsafe.Pointer(out), unsafe.Pointer(chunks), unsafe.Pointer(counters))
	}
	interpreted.parents = func(out *values, left, right, flags *uint32) {
		p.call("parentsAVX512", unsafe.Pointer(out), unsafe.Pointer(left), unsafe.Pointer(right), unsafe.Pointer(flags))
	}
	kernels := []kernel{interpreted}
	if len(supported) > 0 {
		kernels = append(kernels, avx2)
	}
	checkAgainstOracle(t, kernels, 1)
}

func TestAssemblyIsCurrent(t *testing.T) {
	// Listing the generator's files makes Go's test cache depend on them.
	if _, err := os.ReadDir("gen"); err != nil {
		t.Fatal(err)
	}
	generate := exec.Command("go", "run", "-C", "gen", ".")
	generate.Stderr = t.Output()
	want, err := generate.Output()
	if err != nil {
		t.Fatal(err)
	}
	got, err := os.ReadFile(assemblyFile)
	if err != nil {
		t.Fatal(err)
	}
	// The first line quotes the generator's arguments.
	if !bytes.Equal(got[bytes.IndexByte(got, '\n'):], want[bytes.IndexByte(want, '\n'):]) {
		t.Fatalf("%s is stale; run go generate ./internal/store/vectorhash", assemblyFile)
	}
}
