package segment

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
	"sync/atomic"
	"unsafe"

	"dedupvol/internal/store/block"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/wire"
)

// The tail is the frames that have not reached a device, in memory that can
// outlive the process. Frames are built there, so keeping them costs nothing.
//
//	page     id u64 | sequence u64 | slot u64 | published u64 | two sums u64
//	lengths  of the open frame's blocks
//	records  of the open frame
//	slot...  each a closed frame, or the open one's header room and payload
//
// sequence is that of the open or next frame. published has the bytes of the
// open frame's payload, lengths and records, 21 bits each, as of its last whole
// record. One of the sums is of those bytes, and the other is of what was published
// before, or is about to be. A closed frame describes and checks itself. The words
// are in the host's order.
//
// In an encrypted pool each record is sealed here by itself, after the fold as it then was,
// and the sums leave the fold out. The log keeps the plain records in its own memory.
const (
	tailSlots        = 12
	tailLengthsBytes = 64 << 10
	tailRecordsBytes = maxFrameBytes/4 + 64<<10
	tailSlotsAt      = pageBytes + tailLengthsBytes + tailRecordsBytes
	publishedBits    = 21

	// MaxTailBytes suits every segment size.
	MaxTailBytes = tailSlotsAt + tailSlots*maxFrameBytes
)

// TailID ties a tail to the checkpoints of the opening that wrote it. 0 means no tail.
type TailID uint64

type tailHead struct {
	id, sequence, slot, published atomic.Uint64
	sums                          [2]atomic.Uint64
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

type tail struct {
	*tailHead
	memory    []byte
	slotBytes int

	recordsCRC  uint32 // of the records that are published
	summedBytes int    // their length
	nextSum     int
	unsealed    []byte // scratch
}

// TailBytes returns how much memory a log's tail needs.
func TailBytes(segmentBytes int64) int {
	return tailSlotsAt + tailSlots*int(min(segmentBytes, maxFrameBytes))
}

func newTail(memory []byte, segmentBytes int64) *tail {
	return &tail{tailHead: (*tailHead)(unsafe.Pointer(&memory[0])), memory: memory, slotBytes: int(min(segmentBytes, maxFrameBytes))}
}

func (t *tail) slotAt(n int) []byte {
	return t.memory[tailSlotsAt+n*t.slotBytes:][:t.slotBytes:t.slotBytes]
}

func (t *tail) lengths() []byte { return t.memory[pageBytes:][:0:tailLengthsBytes] }

func (t *tail) records() []byte { return t.memory[pageBytes+tailLengthsBytes:][:0:tailRecordsBytes] }

// publish records how much of the open frame is complete, so that recovery can use that
// much. fold is the combined checksum of its blocks, which also covers their lengths.
func (t *tail) publish(payload, lengths, records int, fold uint64) {
	t.recordsCRC, t.summedBytes = crc32.Update(t.recordsCRC, castagnoli, t.records()[t.summedBytes:records]), records
	t.sums[t.nextSum].Store(fold ^ uint64(t.recordsCRC))
	t.nextSum ^= 1
	t.published.Store(uint64(payload) | uint64(lengths)<<publishedBits | uint64(records)<<(2*publishedBits))
}

func recordBinding(frame Position, offset int) crypt.Binding {
	return crypt.TailRecord.At(frame.Sequence, frame.Previous, uint64(offset))
}

// sealRecord puts a record after those that are published, and returns the length of them all.
func (t *tail) sealRecord(keys *crypt.Keys, frame Position, fold uint64, record []byte) int {
	t.unsealed = withFold(t.unsealed[:0], fold, record)
	records := binary.AppendUvarint(t.records()[:t.summedBytes], uint64(len(t.unsealed)+crypt.Overhead))
	return len(keys.Seal(records, t.unsealed, recordBinding(frame, t.summedBytes)))
}

// openRecords returns what sealRecord stored as a frame holds it, and the last record's fold.
func openRecords(keys *crypt.Keys, frame Position, stored []byte) (records []byte, fold uint64, ok bool) {
	var out wire.Writer
	for at := 0; at < len(stored); {
		length, n := binary.Uvarint(stored[at:])
		if n <= 0 || length > uint64(len(stored)-at-n) {
			return nil, 0, false
		}
		var record []byte
		if fold, record, ok = openWithFold(keys, stored[at+n:][:length], recordBinding(frame, at)); !ok {
			return nil, 0, false
		}
		out.Bytes(record)
		at += n + int(length)
	}
	return out.Data, fold, ok
}

// advance says that no frame is open, and which comes next.
func (t *tail) advance(sequence uint64) {
	t.recordsCRC, t.summedBytes = 0, 0
	t.published.Store(0)
	t.sequence.Store(sequence)
}

// end returns the sequence that follows all that was appended.
func (t *tail) end() uint64 { return t.sequence.Load() + min(t.published.Load(), 1) }

// closed returns a copy of the frame that belongs at a position, or nil.
func (t *tail) closed(at Position, key frameKey) []byte {
	for n := range tailSlots {
		if h, ok := parseFrame(t.slotAt(n), key); ok && h.sequence == at.Sequence && h.previous == at.Previous {
			frame := make([]byte, h.frameBytes())
			copy(frame, t.slotAt(n))
			if h.link != 0 { // the process may have died before it made the second copy
				copy(frame[linkCopyAt:], frame[:linkCopyAt])
			}
			return frame
		}
	}
	return nil
}

// open returns a copy of what was published of the open frame, if that belongs at a position.
func (t *tail) open(at Position) (frame, lengths, records []byte) {
	const mask = 1<<publishedBits - 1
	published, slot := t.published.Load(), t.slot.Load()
	payload, lengthBytes, recordBytes := int(published&mask), int(published>>publishedBits&mask), int(published>>(2*publishedBits))
	if published == 0 || t.sequence.Load() != at.Sequence || slot >= tailSlots ||
		headerBytes+payload > t.slotBytes || lengthBytes > tailLengthsBytes || recordBytes > tailRecordsBytes {
		return nil, nil, nil
	}
	return slices.Clone(t.slotAt(int(slot))[:headerBytes+payload]), t.lengths()[:lengthBytes], t.records()[:recordBytes]
}

// KeepTailIn makes the log build its frames in some memory, of at least TailBytes
// and aligned to a page. No frame may be open, and whatever an earlier opening
// left there must be durable by now.
func (l *Log) KeepTailIn(memory []byte, id TailID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	t := newTail(memory, l.Table.segmentBytes)
	if t.id.Load() != uint64(id) {
		t.id.Store(0)
	}
	t.advance(l.at.Sequence)
	for n := range tailSlots {
		clear(t.slotAt(n)[:pageBytes])
	}
	t.id.Store(uint64(id))
	l.useTail(t)
}

func (l *Log) useTail(t *tail) {
	l.tail, l.lengths, l.records, l.freeSlots = t, t.lengths(), t.records(), l.freeSlots[:0]
	if l.Codec.Keys != nil {
		l.records = nil
	}
	for n := range tailSlots {
		l.freeSlots = append(l.freeSlots, tailSlots-1-n)
	}
}

// fromTail returns the frame that a tail has for the log's position, or nil.
func (l *Log) fromTail(t *tail) []byte {
	if frame := t.closed(l.at, l.key(l.at.Address)); frame != nil {
		return frame
	}
	frame, lengths, records := t.open(l.at)
	if frame == nil {
		return nil
	}
	// Each sum is the records' CRC, with the fold unless that is sealed.
	crc := uint64(crc32.Checksum(records, castagnoli))
	folds := []uint64{t.sums[0].Load() ^ crc, t.sums[1].Load() ^ crc}
	if keys := l.Codec.Keys; keys != nil {
		opened, fold, ok := openRecords(keys, l.at, records)
		if !ok || !slices.Contains(folds, 0) {
			return nil
		}
		records, folds = opened, []uint64{fold}
	}
	h := l.nextHeader(frame, 0)
	frame = h.finish(frame, lengths, records, l.Codec.Keys)
	blocks, _, _ := h.contents(frame) // replay finds it too if it is malformed
	plain := make([]byte, block.Size)
	for _, stored := range blocks {
		if l.Codec.Decode(plain, stored) == nil {
			h.fold = fold(h.fold, l.Codec.Sum(plain, nil))
		}
	}
	if !slices.Contains(folds, h.fold) {
		return nil
	}
	h.seal(frame, l.key(l.at.Address))
	return frame
}
