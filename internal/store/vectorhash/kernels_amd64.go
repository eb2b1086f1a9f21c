package vectorhash

import "golang.org/x/sys/cpu"

var (
	avx512 = kernel{16, chunksAVX512, parentsAVX512}
	avx2   = kernel{8, chunksAVX2, parentsAVX2}
)

// supported lists the kernels that this processor can run, the widest first.
// GODEBUG=cpu.avx512f=off and GODEBUG=cpu.avx2=off take them away.
var supported = func() []kernel {
	switch {
	case !cpu.X86.HasAVX2:
		return nil
	case !cpu.X86.HasAVX512F:
		return []kernel{avx2}
	}
	return []kernel{avx512, avx2}
}()

//go:noescape
func chunksAVX512(out *values, chunks *inputs, counters *row)

//go:noescape
func parentsAVX512(out *values, left, right, flags *uint32)

//go:noescape
func chunksAVX2(out *values, chunks *inputs, counters *row)

//go:noescape
func parentsAVX2(out *values, left, right, flags *uint32)
