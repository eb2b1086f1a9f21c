package segment

import (
	"encoding/binary"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"syscall"

	"dedupvol/allocator"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/media"
)

// ErrNoSegment reports that the log has nowhere to go on.
var ErrNoSegment = fmt.Errorf("no free segment: %w", syscall.ENOSPC)

// Env is what the log needs from its surroundings.
type Env struct {
	Media  *media.Set
	Space  *allocator.Allocator
	Table  *Table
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

// Growth is what the log has put into a segment since the last Cut.
type Growth struct {
	Segment                   allocator.Address
	Blocks, Bytes, FrameBytes uint32
	Sealed                    bool
}

// Log appends blocks and journal records. It is safe for concurrent use, but
// the order of records is the order of the calls, so callers serialise those.
type Log struct {
	Env
	session uint64

	mu        sync.Mutex
	at        Position // of the open frame
	frame     []byte   // its header room and payloads; nil if none is open
	lengths   []byte
	records   []byte
	fold      uint64
	head      *summary
	summaries map[allocator.Address]*summary // not yet written
	growth    []Growth                       // the last is the head's
	grown     Usage                          // their sum
	queue     []pending                      // closed, not yet written
	spare     [][]byte
	zeroed    allocator.Address // see prepare
	small     int               // flushes in a row that wrote little

	writeMu sync.Mutex // one writer at a time keeps the queue's order
	queued  atomic.Int32
	synced  atomic.Uint64 // every frame below this sequence is durable
}

func newLog(env Env, at Position) *Log {
	l := &Log{Env: env, session: env.Random(), at: at, summaries: map[allocator.Address]*summary{}}
	l.synced.Store(at.Sequence)
	return l
}

// Start returns the log of a new pool.
func Start(env Env) (*Log, error) {
	l := newLog(env, Position{Sequence: 1})
	segment, err := l.take()
	if err != nil {
		return nil, err
	}
	l.enter(segment)
	return l, nil
}

func (l *Log) key(at allocator.Address) uint64 { return l.Secret + uint64(at) }

// take may use the reserves: callers have been admitted already.
func (l *Log) take() (allocator.Address, error) {
	segment, ok := l.Space.TakeSegment(math.MinInt, nil)
	if !ok {
		return 0, ErrNoSegment
	}
	extent := l.Table.Extent(segment)
	if err := l.Media.Reserve(extent); err != nil {
		l.Space.Free(extent)
		return 0, err
	}
	return segment, nil
}

// enter makes a new segment the head.
func (l *Log) enter(segment allocator.Address) {
	l.at.Address, l.at.Age = segment, l.at.Age+1
	info := Info{Salt: Salt(l.Random()), Born: l.at.Age, State: Fresh}
	l.Table.Set(segment, info)
	l.resume(segment, info.Salt)
}

func (l *Log) resume(segment allocator.Address, salt Salt) {
	l.head = &summary{extent: l.Table.Extent(segment), salt: salt}
	l.head.entries = make([]Entry, 0, l.Table.segmentBytes/block.Size)
	l.summaries[segment], l.zeroed = l.head, segment
	l.growth = append(l.growth, Growth{Segment: segment})
}

// leave queues the head's summary.
func (l *Log) leave() {
	s := l.head
	l.growth[len(l.growth)-1].Sealed = true
	l.Table.Update(s.extent.Start, func(i *Info) { i.SummaryPages = uint16(summaryPages(len(s.entries))) })
	l.push(pending{at: s.start(0), data: s.encode(), summary: s})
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
	for {
		size := max(len(l.frame), headerBytes) + binary.MaxVarintLen32 + len(l.lengths) + len(l.records) + bytes
		switch {
		case size <= maxFrameBytes && l.at.Address.Add(int64(pageCeil(size)+pageBytes)) <= l.head.start(blocks):
			if l.frame == nil {
				l.frame = l.takeBuffer()[:headerBytes]
			}
			return nil
		case l.frame != nil:
			l.closeFrame(0)
		default:
			if err := l.roll(); err != nil {
				return err
			}
		}
	}
}

// roll seals the head, which has no open frame, and goes on in a new segment.
func (l *Log) roll() error {
	next, err := l.take()
	if err != nil {
		return err
	}
	l.frame = make([]byte, headerBytes, pageBytes)
	l.closeFrame(next)
	l.leave()
	l.enter(next)
	return nil
}

func (l *Log) closeFrame(link allocator.Address) {
	h := header{
		sequence: l.at.Sequence, previous: l.at.Previous, synced: l.synced.Load(), session: l.session,
		link: link, fold: l.fold, payloadBytes: uint32(len(l.frame) - headerBytes),
	}
	frame := append(append(binary.AppendUvarint(l.frame, uint64(len(l.lengths))), l.lengths...), l.records...)
	h.tailBytes = uint32(len(frame) - h.tailAt())
	frame = padded(frame)
	h.seal(frame, l.key(l.at.Address))
	if link != 0 {
		copy(frame[linkCopyAt:], frame[:linkCopyAt])
	}
	l.push(pending{at: l.at.Address, data: frame})
	l.frame, l.lengths, l.records, l.fold = nil, l.lengths[:0], l.records[:0], 0
	l.pass(&h)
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
	l.lengths = binary.AppendUvarint(l.lengths, uint64(block.Size-len(stored)))
	l.fold = fold(l.fold, sum)
	l.grow(1, len(stored), 0)
	return l.head.add(Entry{*fingerprint, at, uint16(len(stored))}), nil
}

// MaxRecordBytes returns the length of the longest journal record.
func (l *Log) MaxRecordBytes() int { return int(min(l.Table.segmentBytes, maxFrameBytes) / 4) }

// AppendRecord adds a journal record, which is replayed whole or not at all.
// If apply is not nil, it is called once the record is sure to fit, and its
// error keeps the record out.
func (l *Log) AppendRecord(record []byte, apply func() error) error {
	if len(record) > l.MaxRecordBytes() {
		return fmt.Errorf("a journal record of %v is too long", fault.Size(len(record)))
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.makeRoom(len(record)+binary.MaxVarintLen16, 0); err != nil {
		return err
	}
	if apply != nil {
		if err := apply(); err != nil {
			return err
		}
	}
	l.records = append(binary.AppendUvarint(l.records, uint64(len(record))), record...)
	return nil
}

// Seal ends the head segment if wanted says so, given its extent and whether
// it has blocks.
func (l *Log) Seal(wanted func(head allocator.Extent, hasBlocks bool) bool) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !wanted(l.head.extent, len(l.head.entries) > 0) {
		return nil
	}
	l.endFrame()
	return l.roll()
}

func (l *Log) endFrame() {
	if l.frame != nil {
		l.closeFrame(0)
	}
}

// Cut is the log at a checkpoint.
type Cut struct {
	Position          // where replay would begin
	Growth   []Growth // since the Cut before
	entries  []Entry
	head     allocator.Address
}

// Summary returns the entries that the head had, for the manifest. Computing
// them again from the blocks would lose the fingerprint of one that went bad.
func (c *Cut) Summary() []byte {
	return appendEntries(make([]byte, 0, len(c.entries)*entryBytes), c.entries, c.head)
}

// Cut ends the open frame for a checkpoint.
func (l *Log) Cut() Cut {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.endFrame()
	c := Cut{l.at, l.growth, l.head.entries, l.head.extent.Start}
	l.growth = []Growth{{Segment: c.head}}
	return c
}

// Settle enters what a Cut returned into the table.
func (l *Log) Settle(growth []Growth) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, g := range growth {
		l.grown.Add(Usage{LiveBlocks: int64(g.Blocks), LiveBytes: int64(g.Bytes), MetadataBytes: int64(g.FrameBytes)}, -1)
		l.Table.Update(g.Segment, func(i *Info) {
			i.LiveBlocks, i.LiveBytes, i.FrameBytes, i.State = i.LiveBlocks+g.Blocks, i.LiveBytes+g.Bytes, i.FrameBytes+g.FrameBytes, Head
			if g.Blocks > 0 {
				i.Touch()
			}
			if g.Sealed {
				i.State = Sealed
			}
		})
	}
}

// Usage returns the table's totals for a device (0: all) with what the log
// has not yet settled.
func (l *Log) Usage(id allocator.DeviceID) Usage {
	l.mu.Lock()
	defer l.mu.Unlock()
	u := l.Table.Usage(id)
	if id == 0 {
		u.Add(l.grown, 1)
		return u
	}
	for _, g := range l.growth {
		if g.Segment.Device() == id {
			u.Add(Usage{LiveBlocks: int64(g.Blocks), LiveBytes: int64(g.Bytes), MetadataBytes: int64(g.FrameBytes)}, 1)
		}
	}
	return u
}

// Age returns the age of the head.
func (l *Log) Age() Age {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.at.Age
}

// HasBlocks makes Seal end any head that has blocks.
func HasBlocks(_ allocator.Extent, hasBlocks bool) bool { return hasBlocks }
