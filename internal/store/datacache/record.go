package datacache

import (
	"unsafe"

	"dedupvol/allocator"
)

// position is a byte of memory.records. A record is known by its first one.
type position uint64

// nowhere lies in seglet 0, which is never used.
const nowhere position = 0

// state tells how much a record has been used since it was appended.
type state uint8

const (
	dead   state = iota // forgotten or replaced
	unused              // scanned, and still waiting for its first Get
	used                // wanted once
	hot                 // wanted again
)

// header starts a record. The block follows, padded to a multiple of the
// header's size, so a header never spans seglets.
//
//	| address: 64 bits | next in the bucket: 48 | length: 14 | state: 2 | block |
type header struct {
	address allocator.Address
	packed  uint64
}

const headerBytes = 16

func newHeader(at allocator.Address, length int, s state) header {
	return header{at, uint64(length)<<2 | uint64(s)}
}

func (h *header) next() position     { return position(h.packed >> 16) }
func (h *header) length() int        { return int(uint16(h.packed) >> 2) }
func (h *header) state() state       { return state(h.packed & 3) }
func (h *header) setNext(p position) { h.packed = uint64(p)<<16 | h.packed&0xffff }
func (h *header) setState(s state)   { h.packed = h.packed&^3 | uint64(s) }

// recordBytes returns the room that a block of that length takes.
func recordBytes(length int) int32 {
	return int32(headerBytes + (length+headerBytes-1)&^(headerBytes-1))
}

func (m *memory) header(r position) *header { return (*header)(unsafe.Pointer(&m.records[r])) }

func (m *memory) segletAt(p position) segletID { return segletID(p >> m.segletShift) }

func (m *memory) startOf(id segletID) position { return position(id) << m.segletShift }

func (m *memory) segmentOf(r position) *segment {
	return &m.segments[m.seglets[m.segletAt(r)].segment]
}

// advance returns the position that lies some bytes after p in its segment, or
// nowhere at the end of the last seglet.
func (m *memory) advance(p position, bytes int32) position {
	id, offset := m.segletAt(p), int(p)&(m.segletBytes()-1)+int(bytes)
	for ; offset >= m.segletBytes(); offset -= m.segletBytes() {
		id = m.seglets[id].next
	}
	return m.startOf(id) + position(offset)
}

// piece returns the memory from p to the end of its seglet, and the position
// after that.
func (m *memory) piece(p position) ([]byte, position) {
	id := m.segletAt(p)
	return m.records[p:m.startOf(id+1)], m.startOf(m.seglets[id].next)
}

// readBlock fills p, which has the length of the record's block.
func (m *memory) readBlock(r position, p []byte) {
	for at := m.advance(r, headerBytes); len(p) > 0; {
		piece, next := m.piece(at)
		p, at = p[copy(p, piece):], next
	}
}

// writeRecord fills room that a segment has already, and indexes the record.
func (m *memory) writeRecord(r position, at allocator.Address, stored []byte, s state) {
	*m.header(r) = newHeader(at, len(stored), s)
	for to := m.advance(r, headerBytes); len(stored) > 0; {
		piece, next := m.piece(to)
		stored, to = stored[copy(piece, stored):], next
	}
	m.link(r)
}
