package segment

import (
	"encoding/binary"

	"github.com/zeebo/xxh3"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/wire"
)

// A frame is a header, payloads, a tail, and zeroes up to the next page.
//
//	 0  sequence   u64  one more than the frame before
//	 8  previous   u64  that frame's checksum
//	16  synced     u64  every frame below this sequence was durable when this one was made
//	24  session    u64  random for each opening, so no frame is ever made twice
//	32  link       u64  0, or the segment where the log goes on
//	40  fold       u64  of the blocks' checksums
//	48  payload    u32  bytes
//	52  tail       u32  bytes
//	56  checksum   u64  XXH3 of the tail, seeded with XXH3 of bytes 0-55, seeded with secret + address
//
//	tail  byte count, uvarint | per block, block.LengthCode, uvarint | per record: length uvarint, bytes
//
// A link frame has no blocks. If the next segment has mirrors, their addresses
// are its one record. It is repeated in the second half of
// its page: nothing else could lead past a bad sector there.
//
// In an encrypted pool the header's fold is 0. The fold stands before the tail instead, and
// the two are sealed for the frame's address and bytes 0-55.
const (
	headerBytes      = 64
	checksumAt       = 56
	linkCopyAt       = pageBytes / 2
	foldBytes        = 8
	maxLinkTailBytes = 32 + foldBytes + crypt.Overhead
	maxFrameBytes    = 1 << 20
)

type header struct {
	sequence, previous, synced, session uint64
	link                                allocator.Address
	fold                                uint64
	payloadBytes, tailBytes             uint32
	checksum                            uint64
	tail                                []byte // as it is before it is sealed
}

// frameKey ties a frame to its pool and its address.
type frameKey struct {
	at   allocator.Address
	seed uint64
	keys *crypt.Keys // nil unless the pool is encrypted
}

func (k frameKey) binding(frame []byte) crypt.Binding {
	return append(crypt.Frame.At(uint64(k.at)), frame[:checksumAt]...)
}

// sealingBytes returns how much longer some keys make a frame's tail.
func sealingBytes(keys *crypt.Keys) int {
	if keys == nil {
		return 0
	}
	return foldBytes + crypt.Overhead
}

func (h *header) tailAt() int { return headerBytes + int(h.payloadBytes) }

func (h *header) frameBytes() int { return pageCeil(h.tailAt() + int(h.tailBytes)) }

func pageCeil(n int) int { return (n + pageBytes - 1) &^ (pageBytes - 1) }

func padded(b []byte) []byte { return append(b, make([]byte, pageCeil(len(b))-len(b))...) }

func fold(sofar uint64, sum block.Checksum) uint64 { return (sofar + uint64(sum)) * 0x9e3779b97f4a7c15 }

func (h *header) sum(frame []byte, key frameKey) uint64 {
	return xxh3.HashSeed(frame[h.tailAt():][:h.tailBytes], xxh3.HashSeed(frame[:checksumAt], key.seed))
}

// finish appends the tail and the padding to a frame's payload. A tail that is to be sealed
// only gets its room, since the frame lies in memory that outlives the process.
func (h *header) finish(frame, lengths, records []byte, keys *crypt.Keys) []byte {
	appendTail := func(to []byte) []byte {
		return append(append(binary.AppendUvarint(to, uint64(len(lengths))), lengths...), records...)
	}
	if keys == nil {
		frame = appendTail(frame)
		h.tail = frame[h.tailAt():]
	} else {
		h.tail = appendTail(make([]byte, 0, binary.MaxVarintLen32+len(lengths)+len(records)))
		frame = append(frame, make([]byte, len(h.tail)+sealingBytes(keys))...)
	}
	h.tailBytes = uint32(len(frame) - h.tailAt())
	return padded(frame)
}

// seal writes h, with its checksum, to the front of a frame, and seals the tail if there are keys.
func (h *header) seal(frame []byte, key frameKey) {
	shownFold := h.fold
	if key.keys != nil {
		shownFold = 0
	}
	for i, v := range [...]uint64{
		h.sequence, h.previous, h.synced, h.session, uint64(h.link), shownFold, uint64(h.payloadBytes) | uint64(h.tailBytes)<<32,
	} {
		binary.LittleEndian.PutUint64(frame[8*i:], v)
	}
	if key.keys != nil {
		key.keys.Seal(frame[:h.tailAt()], withFold(nil, h.fold, h.tail), key.binding(frame))
	}
	h.checksum = h.sum(frame, key)
	binary.LittleEndian.PutUint64(frame[checksumAt:], h.checksum)
}

func withFold(out []byte, fold uint64, text []byte) []byte {
	return append(binary.LittleEndian.AppendUint64(out, fold), text...)
}

// openWithFold opens what withFold returned, once it has been sealed.
func openWithFold(keys *crypt.Keys, sealed []byte, to crypt.Binding) (fold uint64, text []byte, ok bool) {
	text, err := keys.Open(nil, sealed, to)
	if err != nil || len(text) < foldBytes {
		return 0, nil, false
	}
	return binary.LittleEndian.Uint64(text), text[foldBytes:], true
}

// readTail takes the tail from a frame, and reports whether that is whole.
func (h *header) readTail(frame []byte, key frameKey) bool {
	h.tail = frame[h.tailAt():][:h.tailBytes]
	whole := h.sum(frame, key) == h.checksum
	if whole && key.keys != nil {
		h.fold, h.tail, whole = openWithFold(key.keys, h.tail, key.binding(frame))
	}
	return whole
}

// parseFrame returns the header of the frame that data starts with, if its
// header and tail are whole.
func parseFrame(data []byte, key frameKey) (header, bool) {
	for _, at := range []int{0, linkCopyAt} {
		if len(data) < pageBytes {
			break
		}
		word := func(i int) uint64 { return binary.LittleEndian.Uint64(data[at+8*i:]) }
		h := header{word(0), word(1), word(2), word(3), allocator.Address(word(4)), word(5), uint32(word(6)), uint32(word(6) >> 32), word(7), nil}
		if h.tailBytes > 0 && h.frameBytes() <= min(len(data), maxFrameBytes) &&
			(at == 0 || h.link != 0 && h.payloadBytes == 0 && h.tailBytes <= maxLinkTailBytes) && h.readTail(data[at:], key) {
			return h, true
		}
	}
	return header{}, false
}

// contents splits a frame into its blocks and records.
func (h *header) contents(frame []byte) (blocks, records [][]byte, err error) {
	payload, tail := frame[headerBytes:h.tailAt()], wire.NewReader(h.tail)
	for lengths := wire.NewReader(tail.Bytes()); lengths.More(); {
		n := int(block.LengthOf(wire.Get[uint64](lengths)))
		if !tail.Require(lengths.Require(n > 0 && n <= len(payload))) {
			break
		}
		blocks, payload = append(blocks, payload[:n]), payload[n:]
	}
	for tail.More() {
		records = append(records, tail.Bytes())
	}
	return blocks, records, tail.Err()
}
