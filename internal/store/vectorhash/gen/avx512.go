package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

var (
	zmmState = []reg.VecPhysical{
		reg.Z0, reg.Z1, reg.Z2, reg.Z3, reg.Z4, reg.Z5, reg.Z6, reg.Z7,
		reg.Z8, reg.Z9, reg.Z10, reg.Z11, reg.Z12, reg.Z13, reg.Z14, reg.Z15,
	}
	zmmMessage = []reg.VecPhysical{
		reg.Z16, reg.Z17, reg.Z18, reg.Z19, reg.Z20, reg.Z21, reg.Z22, reg.Z23,
		reg.Z24, reg.Z25, reg.Z26, reg.Z27, reg.Z28, reg.Z29, reg.Z30, reg.Z31,
	}
)

// avx512 has sixteen lanes, and registers for both the state and the message.
// Of the AVX-512 extensions it needs only the foundation.
type avx512 struct{}

func (avx512) enter()                         {}
func (avx512) load(word int, from Mem)        { VMOVDQU32(from, zmmState[word]) }
func (avx512) broadcast(word int, from Mem)   { VPBROADCASTD(from, zmmState[word]) }
func (avx512) store(word int, to Mem)         { VMOVDQU32(zmmState[word], to) }
func (avx512) loadMessage(word int, from Mem) { VMOVDQU32(from, zmmMessage[word]) }

// gatherMessage takes eight words at a time. A row starts with those of two
// lanes. Once transposed, its even 128-bit parts hold one word of eight lanes,
// and its odd parts the word that comes four later.
func (avx512) gatherMessage() {
	const evenParts, oddParts = 0b10_00_10_00, 0b11_01_11_01
	low, high := zmmState[8:12], zmmState[12:16]
	for first := 0; first < 16; first += 8 {
		message := zmmMessage[first:]
		for half, rows := range [][]reg.VecPhysical{low, high} {
			for i, row := range rows {
				VMOVDQU(laneInput(8*half+i, first*wordBytes), row.AsY())
				VINSERTI64X4(Imm(1), laneInput(8*half+i+4, first*wordBytes), row, row)
			}
			transpose(rows, message)
		}
		for i := range 4 {
			VSHUFI32X4(Imm(evenParts), high[i], low[i], message[i])
			VSHUFI32X4(Imm(oddParts), high[i], low[i], message[i+4])
		}
	}
}

func (avx512) mix(quartets [4]quartet, message [4]int, rotateD, rotateB int) {
	v := zmmState
	for i, q := range quartets {
		VPADDD(zmmMessage[message[i]], v[q.a], v[q.a])
	}
	for _, q := range quartets {
		VPADDD(v[q.b], v[q.a], v[q.a])
	}
	for _, q := range quartets {
		VPXORD(v[q.a], v[q.d], v[q.d])
	}
	for _, q := range quartets {
		VPRORD(Imm(uint64(rotateD)), v[q.d], v[q.d])
	}
	for _, q := range quartets {
		VPADDD(v[q.d], v[q.c], v[q.c])
	}
	for _, q := range quartets {
		VPXORD(v[q.c], v[q.b], v[q.b])
	}
	for _, q := range quartets {
		VPRORD(Imm(uint64(rotateB)), v[q.b], v[q.b])
	}
}

func (avx512) fold() {
	for word := range 8 {
		VPXORD(zmmState[8+word], zmmState[word], zmmState[word])
	}
}
