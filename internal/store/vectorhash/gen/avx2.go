package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

var ymm = []reg.VecPhysical{
	reg.Y0, reg.Y1, reg.Y2, reg.Y3, reg.Y4, reg.Y5, reg.Y6, reg.Y7,
	reg.Y8, reg.Y9, reg.Y10, reg.Y11, reg.Y12, reg.Y13, reg.Y14, reg.Y15,
}

const (
	ymmBytes = 32
	// spilled is the word of the state that lives on the stack, which leaves
	// its register free for intermediate results.
	spilled = 8
)

var (
	scratch   = ymm[spilled]
	spillSlot = messageSlot(16)
)

func messageSlot(word int) Mem { return Mem{Base: frame, Disp: word * ymmBytes} }

// avx2 has eight lanes. The state fills the registers, so the message is on
// the stack.
type avx2 struct {
	byteRotations map[int]Mem // shuffle masks, by the bits that they rotate right
}

func newAVX2() avx2 {
	mask := func(name string, first uint32) Mem {
		var values [8]uint32
		for i := range values {
			values[i] = first + uint32(i%4)*0x04040404
		}
		return words(name, values[:]...)
	}
	return avx2{map[int]Mem{16: mask("rotate16", 0x01000302), 8: mask("rotate8", 0x00030201)}}
}

func (avx2) enter() {
	LEAQ(AllocLocal(18*ymmBytes).Offset(ymmBytes-1), frame)
	ANDQ(I8(-ymmBytes), frame)
}

func (avx2) load(word int, from Mem) { VMOVDQU(from, ymm[word]) }

func (avx2) broadcast(word int, from Mem) {
	VPBROADCASTD(from, ymm[word])
	if word == spilled {
		VMOVDQA(scratch, spillSlot)
	}
}

func (avx2) store(word int, to Mem) { VMOVDQU(ymm[word], to) }

func (avx2) loadMessage(word int, from Mem) {
	VMOVDQU(from, scratch)
	VMOVDQA(scratch, messageSlot(word))
}

func (avx2) gatherMessage() {
	rows, spare := ymm[8:12], ymm[12:16]
	for first := 0; first < 16; first += 4 {
		for lane, row := range rows {
			VMOVDQU(laneInput(lane, first*wordBytes), row.AsX())
			VINSERTI128(Imm(1), laneInput(lane+4, first*wordBytes), row, row)
		}
		transpose(rows, spare)
		for i, row := range rows {
			VMOVDQA(row, messageSlot(first+i))
		}
	}
}

func (set avx2) mix(quartets [4]quartet, message [4]int, rotateD, rotateB int) {
	for i, q := range quartets {
		VPADDD(messageSlot(message[i]), ymm[q.a], ymm[q.a])
	}
	for _, q := range quartets {
		VPADDD(ymm[q.b], ymm[q.a], ymm[q.a])
	}
	for _, q := range quartets {
		VPXOR(ymm[q.a], ymm[q.d], ymm[q.d])
	}
	for _, q := range quartets {
		VPSHUFB(set.byteRotations[rotateD], ymm[q.d], ymm[q.d])
	}
	for _, q := range quartets {
		if q.c == spilled {
			VPADDD(spillSlot, ymm[q.d], scratch)
			VMOVDQA(scratch, spillSlot)
		} else {
			VPADDD(ymm[q.c], ymm[q.d], ymm[q.c])
		}
	}
	for _, q := range quartets {
		VPXOR(ymm[q.c], ymm[q.b], ymm[q.b])
	}
	for _, q := range quartets {
		VPSRLD(Imm(uint64(rotateB)), ymm[q.b], scratch)
		VPSLLD(Imm(uint64(32-rotateB)), ymm[q.b], ymm[q.b])
		VPOR(scratch, ymm[q.b], ymm[q.b])
	}
}

func (avx2) fold() {
	VMOVDQA(spillSlot, scratch)
	for word := range 8 {
		VPXOR(ymm[8+word], ymm[word], ymm[word])
	}
}
