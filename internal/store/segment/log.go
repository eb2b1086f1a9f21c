package segment

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"dedupvol/allocator"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/redundancy"
	"dedupvol/internal/store/wire"
)

// ErrNoSegment reports that the log has nowhere to go on.
var ErrNoSegment = fmt.Errorf("no free segment: %w", syscall.ENOSPC)

// Env is what the log needs from its surroundings.
type Env struct {
	Media  *media.Set
	Space  *allocator.Allocator
	Table  *Table
	Codec  block.Codec
	Secret uint64
	Random func() uint64
}

// Position is a point between two frames.
type Position struct {
	Address  allocator.Address
	Sequence uint64 // of the next frame
	Previous uint64 // checksum of the last one
	Age      Age    // of the segment
}

// Log appends blocks and journal records. It is safe for concurrent use, but
// the order of records is the order of the calls, so callers serialise those.
type Log struct {
	Env
	session uint64

	summaryCopies summaryCopies
	slowWaits     atomic.Uint64 // see SlowWaits

	mu        sync.Mutex
	at        Position // of the open frame
	tail      *tail    // nil until a frame is needed
	freeSlots []int
	slot      int    // of the open frame
	frame     []byte // its header room and payloads; nil if none is open
	lengths   []byte
	records   []byte
	sealings  int // how much longer the records are in the tail, where each is sealed by itself
	fold      uint64
	head      *summary
	summaries map[allocator.Address]*summary // of the segments that are not yet all written
	growth    []Growth                       // the last is the head's
	grown     Usage                          // their sum
	zeroed    allocator.Address              // see prepare
	small     int                            // flushes in a row that wrote little

	queue   []*pending   // in the log's order, from the first that is not written
	retired uint64       // how many have left it
	written sync.Cond    // on mu: one of them has been written, or has failed
	waiting atomic.Int32 // those that nobody is writing yet
	queued  atomic.Int32
	pushed  atomic.Bool   // the queue has grown since the last NeedsWriter
	rolled  atomic.Bool   // the log has entered a segment since the last ReserveAhead
	synced  atomic.Uint64 // every frame below this sequence is durable

	unwritten atomic.Pointer[[]allocator.Address] // the keys of summaries, for readers who do not hold mu
}

func newLog(env Env, at Position) *Log {
	l := &Log{Env: env, session: env.Random(), at: at, summaries: map[allocator.Address]*summary{}}
	l.written.L = &l.mu
	l.synced.Store(at.Sequence)
	return l
}

// Start returns the log of a new pool.
func Start(env Env) (*Log, error) {
	l := newLog(env, Position{Sequence: 1})
	segment, info, err := l.takeHead()
	if err != nil {
		return nil, err
	}
	l.enter(segment, info)
	return l, nil
}

func (l *Log) key(at allocator.Address) frameKey {
	return frameKey{at, l.Secret + uint64(at), l.Codec.Keys}
}

var headRequest = allocator.Request{Keep: math.MinInt, Least: 1}

// ReserveAhead sets storage aside for the segment that the log is likely to enter next,
// once for each head.
func (l *Log) ReserveAhead() {
	if l.rolled.Swap(false) {
		for _, at := range l.Space.NextCopies(headRequest) {
			l.Media.ReserveAhead(l.Table.Extent(at))
		}
	}
}

// CanLeave reports whether the head has a copy on one of some devices, and the next head
// would have none there.
func (l *Log) CanLeave(devices []allocator.DeviceID) bool {
	l.mu.Lock()
	head := l.head.extent.Start
	l.mu.Unlock()
	among := func(id allocator.DeviceID) bool { return slices.Contains(devices, id) }
	next := l.Space.NextCopies(headRequest)
	return l.Table.Get(head).Strength(head, among) > 0 && len(next) > 0 &&
		!slices.ContainsFunc(next, func(at allocator.Address) bool { return among(at.Device()) })
}

// takeHead may use the reserves, since callers have been admitted already. It
// takes fewer copies rather than none.
func (l *Log) takeHead() (allocator.Address, Info, error) {
	segment, info, err := l.take(headRequest)
	if err == nil {
		if err = l.reserve(segment); err != nil {
			l.Drop(segment)
		}
	}
	return segment, info, err
}

// enter makes a new segment the head.
func (l *Log) enter(segment allocator.Address, info Info) {
	l.at.Address, l.at.Age = segment, l.at.Age+1
	info.Salt, info.Born, info.State = Salt(l.Random()), l.at.Age, Fresh
	l.Table.Set(segment, info)
	l.resume(segment, info.Salt)
}

func (l *Log) resume(segment allocator.Address, salt Salt) {
	l.head = &summary{extent: l.Table.Extent(segment), salt: salt, keys: l.Codec.Keys}
	l.head.entries = make([]Entry, 0, l.Table.segmentBytes/block.Size)
	l.summaries[segment], l.zeroed = l.head, segment
	l.publishUnwritten()
	l.growth = append(l.growth, Growth{Segment: segment})
}

// leave queues the head's summary.
func (l *Log) leave() {
	s := l.head
	l.growth[len(l.growth)-1].Sealed = true
	l.Table.Update(s.extent.Start, func(i *Info) { i.SummaryPages = uint16(summaryPages(len(s.entries))) })
	pages := s.encode()
	l.offerSummary(s.extent.Start, l.Table.Get(s.extent.Start), pages)
	l.push(&pending{at: s.start(0), data: pages, summary: s, slot: noSlot})
}

func (l *Log) grow(blocks, bytes, frameBytes int) {
	g := &l.growth[len(l.growth)-1]
	g.Blocks, g.Bytes, g.FrameBytes = g.Blocks+uint32(blocks), g.Bytes+uint32(bytes), g.FrameBytes+uint32(frameBytes)
	l.grown.LiveBlocks += int64(blocks)
	l.grown.LiveBytes += int64(bytes)
	l.grown.MetadataBytes += int64(frameBytes)
}

// makeRoom opens a frame that can take so many more bytes and blocks.
func (l *Log) makeRoom(bytes, blocks int) error {
	bytes += sealingBytes(l.Codec.Keys)
	for {
		size := max(len(l.frame), headerBytes) + binary.MaxVarintLen32 + len(l.lengths) + len(l.records) + bytes
		fits := size <= maxFrameBytes && l.at.Address.Add(int64(pageCeil(size)+pageBytes)) <= l.head.start(blocks) &&
			len(l.lengths)+binary.MaxVarintLen16 <= tailLengthsBytes && (blocks > 0 || len(l.records)+l.sealings+bytes <= tailRecordsBytes)
		var err error
		switch {
		case l.frame != nil && fits:
			return nil
		case l.frame != nil:
			l.closeFrame(0)
		case len(l.freeSlots) == 0:
			err = l.awaitSlot()
		case fits:
			l.openFrame()
		default:
			err = l.roll()
		}
		if err != nil {
			return err
		}
	}
}

// openFrame needs a free slot.
func (l *Log) openFrame() {
	n := len(l.freeSlots) - 1
	l.slot, l.freeSlots = l.freeSlots[n], l.freeSlots[:n]
	l.frame = l.tail.slotAt(l.slot)[:headerBytes]
	l.tail.slot.Store(uint64(l.slot))
}

func (l *Log) nextHeader(frame []byte, link allocator.Address) header {
	return header{
		sequence: l.at.Sequence, previous: l.at.Previous, synced: l.synced.Load(), session: l.session,
		link: link, fold: l.fold, payloadBytes: uint32(len(frame) - headerBytes),
	}
}

// roll seals the head, and goes on in a new segment. It needs a free slot, and no open frame.
func (l *Log) roll() error {
	next, info, err := l.takeHead()
	if err != nil {
		return err
	}
	l.openFrame()
	if info.Mirrors != (redundancy.Mirrors{}) {
		var w wire.Writer
		info.Mirrors.Encode(&w, true)
		l.records = append(append(l.records, byte(len(w.Data))), w.Data...)
	}
	l.closeFrame(next)
	l.leave()
	l.enter(next, info)
	l.rolled.Store(true)
	return nil
}

func (l *Log) closeFrame(link allocator.Address) {
	h := l.nextHeader(l.frame, link)
	frame := h.finish(l.frame, l.lengths, l.records, l.Codec.Keys)
	h.seal(frame, l.key(l.at.Address))
	if link != 0 {
		copy(frame[linkCopyAt:], frame[:linkCopyAt])
	}
	l.push(&pending{at: l.at.Address, data: frame, slot: l.slot, link: link != 0})
	l.frame, l.lengths, l.records, l.sealings, l.fold = nil, l.lengths[:0], l.records[:0], 0, 0
	l.pass(&h)
	l.tail.advance(l.at.Sequence)
}

// pass moves the position over a frame.
func (l *Log) pass(h *header) {
	l.grow(0, 0, headerBytes+int(h.tailBytes))
	l.at.Address, l.at.Sequence, l.at.Previous = l.at.Address.Add(int64(h.frameBytes())), h.sequence+1, h.checksum
}

// AppendBlock stores a block, which can be read at once.
func (l *Log) AppendBlock(stored []byte, fingerprint *block.Fingerprint, sum block.Checksum) (Location, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.makeRoom(len(stored)+binary.MaxVarintLen16, 1); err != nil {
		return Location{}, err
	}
	at := l.at.Address.Add(int64(len(l.frame)))
	l.frame = append(l.frame, stored...)
	l.lengths = binary.AppendUvarint(l.lengths, block.LengthCode(uint16(len(stored))))
	l.fold = fold(l.fold, sum)
	l.grow(1, len(stored), 0)
	return l.head.add(Entry{*fingerprint, at, uint16(len(stored))}), nil
}

// MaxRecordBytes returns the length of the longest journal record.
func (l *Log) MaxRecordBytes() int { return int(min(l.Table.segmentBytes, maxFrameBytes) / 4) }

// AppendRecord adds a journal record, which is replayed whole or not at all.
// From then on it outlives the process, if the tail does.
// If apply is not nil, it is called once the record is sure to fit, and its
// error keeps the record out.
func (l *Log) AppendRecord(record []byte, apply func() error) error {
	if len(record) > l.MaxRecordBytes() {
		return fmt.Errorf("a journal record of %v is too long", fault.Size(len(record)))
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.makeRoom(len(record)+binary.MaxVarintLen32, 0); err != nil {
		return err
	}
	if apply != nil {
		if err := apply(); err != nil {
			return err
		}
	}
	l.records = append(binary.AppendUvarint(l.records, uint64(len(record))), record...)
	shownFold := l.fold
	if keys := l.Codec.Keys; keys != nil {
		l.sealings, shownFold = l.tail.sealRecord(keys, l.at, l.fold, record)-len(l.records), 0
	}
	l.tail.publish(len(l.frame)-headerBytes, len(l.lengths), len(l.records)+l.sealings, shownFold)
	return nil
}

// Seal ends the head segment if wanted says so, given its address and whether
// it has blocks.
func (l *Log) Seal(wanted func(head allocator.Address, hasBlocks bool) bool) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for wanted(l.head.extent.Start, len(l.head.entries) > 0) {
		if l.endFrame(); len(l.freeSlots) > 0 {
			return l.roll()
		}
		if err := l.awaitSlot(); err != nil {
			return err
		}
	}
	return nil
}

func (l *Log) endFrame() {
	if l.frame != nil {
		l.closeFrame(0)
	}
}

// Age returns the age of the head.
func (l *Log) Age() Age {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.at.Age
}

// HasBlocks makes Seal end any head that has blocks.
func HasBlocks(_ allocator.Address, hasBlocks bool) bool { return hasBlocks }
