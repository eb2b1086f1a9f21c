// Command gen writes the assembly of package vectorhash. It is a module of its
// own, so that the product does not depend on avo.
//
// A vector holds the same word of several independent BLAKE3 states, one in
// each lane. Registers are named here, not left to avo's allocator, because
// both instruction sets use every one that they have.
package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// The sizes and flags of the BLAKE3 specification.
const (
	wordBytes    = 4
	messageBytes = 64
	chunkBytes   = 1024

	flagChunkStart = 1
	flagChunkEnd   = 2
)

// rowBytes is the distance between two words of a chaining value in memory. It
// is the size of vectorhash.row.
const rowBytes = 64

// prefetchBytes is how far ahead of its use each lane's input is asked for.
const prefetchBytes = 3 * messageBytes

var (
	initialValue = [8]uint32{0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19}
	permutation  = [16]int{2, 6, 3, 10, 7, 0, 4, 13, 1, 11, 12, 5, 9, 14, 15, 8}

	columns   = [4]quartet{{0, 4, 8, 12}, {1, 5, 9, 13}, {2, 6, 10, 14}, {3, 7, 11, 15}}
	diagonals = [4]quartet{{0, 5, 10, 15}, {1, 6, 11, 12}, {2, 7, 8, 13}, {3, 4, 9, 14}}
)

// quartet names the four words of the state that one mixing step works on.
type quartet struct{ a, b, c, d int }

// The general registers.
var (
	outputs  = reg.RDI // the chaining values to write
	inputs   = reg.RSI // the lanes' pointers, or the left children
	extra    = reg.RDX // the lanes' counters, or the right children
	progress = reg.RCX // the bytes of each chunk that are done
	flagsAt  = reg.RBX // the address of the next compression's flags
	pointer  = reg.RAX // one lane's chunk
	frame    = reg.R8  // aligned room on the stack
)

// instructionSet emits the steps that differ between AVX2 and AVX-512.
type instructionSet interface {
	// enter prepares the function's stack frame.
	enter()
	// load sets a word of the state to a vector in memory.
	load(word int, from Mem)
	// broadcast sets a word of the state to the same number in every lane.
	broadcast(word int, from Mem)
	// store writes a word of the state to memory.
	store(word int, to Mem)
	// loadMessage sets a word of the message to a vector in memory.
	loadMessage(word int, from Mem)
	// gatherMessage takes the message from the next 64 bytes of each lane's
	// chunk. It may overwrite the second half of the state.
	gatherMessage()
	// mix does half of the function G on four quartets side by side.
	mix(quartets [4]quartet, message [4]int, rotateD, rotateB int)
	// fold leaves the chaining value in the first half of the state.
	fold()
}

// constants are the numbers that the kernels read from memory.
type constants struct{ initialValue, zero, length, chunkFlags Mem }

func main() {
	c := constants{
		initialValue: words("initialValue", initialValue[:]...),
		zero:         words("zero", 0),
		length:       words("messageLength", messageBytes),
		chunkFlags:   words("chunkFlags", []uint32{0: flagChunkStart, chunkBytes/messageBytes - 1: flagChunkEnd}...),
	}
	narrow := newAVX2()
	c.chunks("chunksAVX2", narrow)
	c.parents("parentsAVX2", narrow)
	c.chunks("chunksAVX512", avx512{})
	c.parents("parentsAVX512", avx512{})
	Generate()
}

// words declares a table of 32-bit numbers.
func words(name string, values ...uint32) Mem {
	table := GLOBL(name, RODATA|NOPTR)
	for i, v := range values {
		DATA(i*wordBytes, U32(v))
	}
	return table
}

// chunks emits the function that hashes one chunk in each lane.
func (c constants) chunks(name string, set instructionSet) {
	TEXT(name, 0, "func(out *uint32, chunks *uintptr, counters *uint32)")
	Load(Param("out"), outputs)
	Load(Param("chunks"), inputs)
	Load(Param("counters"), extra)
	c.begin(set)
	LEAQ(c.chunkFlags, flagsAt)
	MOVQ(U32(0), progress)

	Label("next")
	set.gatherMessage()
	set.load(12, Mem{Base: extra})
	c.compress(set)
	ADDQ(Imm(wordBytes), flagsAt)
	ADDQ(Imm(messageBytes), progress)
	CMPQ(progress, U32(chunkBytes))
	JNE(LabelRef("next"))
	finish(set)
}

// parents emits the function that joins two chaining values in each lane.
func (c constants) parents(name string, set instructionSet) {
	TEXT(name, 0, "func(out *uint32, left *uint32, right *uint32, flags *uint32)")
	Load(Param("out"), outputs)
	Load(Param("left"), inputs)
	Load(Param("right"), extra)
	Load(Param("flags"), flagsAt)
	c.begin(set)
	for word := range 8 {
		set.loadMessage(word, Mem{Base: inputs, Disp: word * rowBytes})
		set.loadMessage(8+word, Mem{Base: extra, Disp: word * rowBytes})
	}
	set.broadcast(12, c.zero)
	c.compress(set)
	finish(set)
}

func (c constants) begin(set instructionSet) {
	set.enter()
	for word := range 8 {
		set.broadcast(word, c.initialValue.Offset(word*wordBytes))
	}
}

// compress emits the compression function. The chaining value, the message and
// the counter's low word are in place already.
func (c constants) compress(set instructionSet) {
	for word := range 4 {
		set.broadcast(8+word, c.initialValue.Offset(word*wordBytes))
	}
	set.broadcast(13, c.zero)
	set.broadcast(14, c.length)
	set.broadcast(15, Mem{Base: flagsAt})

	m := [16]int{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}
	for round := range 7 {
		Commentf("Round %d", round+1)
		set.mix(columns, [4]int{m[0], m[2], m[4], m[6]}, 16, 12)
		set.mix(columns, [4]int{m[1], m[3], m[5], m[7]}, 8, 7)
		set.mix(diagonals, [4]int{m[8], m[10], m[12], m[14]}, 16, 12)
		set.mix(diagonals, [4]int{m[9], m[11], m[13], m[15]}, 8, 7)
		before := m
		for i, from := range permutation {
			m[i] = before[from]
		}
	}
	set.fold()
}

func finish(set instructionSet) {
	for word := range 8 {
		set.store(word, Mem{Base: outputs, Disp: word * rowBytes})
	}
	VZEROUPPER()
	RET()
}

// laneInput returns a place in a lane's current message. It is good until the
// next call. At the start of a message it also prefetches a later one, which
// cannot fault.
func laneInput(lane, offset int) Mem {
	MOVQ(Mem{Base: inputs, Disp: lane * 8}, pointer)
	at := Mem{Base: pointer, Index: progress, Scale: 1, Disp: offset}
	if offset == 0 {
		PREFETCHT0(at.Offset(prefetchBytes))
	}
	return at
}

// transpose swaps rows and columns in each 128-bit part of four vectors.
func transpose(rows, spare []reg.VecPhysical) {
	VPUNPCKLDQ(rows[1], rows[0], spare[0])
	VPUNPCKHDQ(rows[1], rows[0], spare[1])
	VPUNPCKLDQ(rows[3], rows[2], spare[2])
	VPUNPCKHDQ(rows[3], rows[2], spare[3])
	VPUNPCKLQDQ(spare[2], spare[0], rows[0])
	VPUNPCKHQDQ(spare[2], spare[0], rows[1])
	VPUNPCKLQDQ(spare[3], spare[1], rows[2])
	VPUNPCKHQDQ(spare[3], spare[1], rows[3])
}
