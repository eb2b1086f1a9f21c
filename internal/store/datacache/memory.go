package datacache

import (
	"math/bits"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Seglets and segments are numbered from 1, so that zero ends a list.
type (
	segletID  uint32
	segmentID uint32
)

// seglet describes one piece of the records' memory.
type seglet struct {
	next    segletID // in its segment, or among the free ones
	segment segmentID
}

// segment is a run of records in a chain of seglets. A record may span seglets,
// but not segments.
type segment struct {
	appended     int64     // when it got its last record, by Cache.clock
	next         segmentID // the next newer one in its log, or the next free one
	previous     segmentID
	nextWasteful segmentID
	first, last  segletID
	bytes        int32 // of all its records
	deadBytes    int32
	log          logKind
	wasteful     bool // whether it waits for compaction
}

// memory is the mapping, and what is free in it.
//
//	| buckets | segments | seglets | records |
type memory struct {
	mapping  []byte
	buckets  []position
	segments []segment
	seglets  []seglet
	records  []byte

	segletShift  int
	segmentBytes int // a segment takes no more records once it has this much

	freeSeglet                segletID
	freeSegment               segmentID
	freeSeglets, freeSegments int
}

// mapMemory sizes a segment at a 64th of the cache, since one is evicted at a
// time. It must be large beside a seglet, because half of its last one is lost,
// and small enough to be copied under the lock.
func mapMemory(bytes int) (memory, error) {
	const bytesPerBucket = 512
	bytes -= bytes % os.Getpagesize()
	mapping, err := unix.Mmap(-1, 0, bytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return memory{}, err
	}
	// Pages are first touched under the cache's lock, so few faults keep readers moving.
	_ = unix.Madvise(mapping, unix.MADV_HUGEPAGE) // small pages work too
	segmentShift := min(max(bits.Len(uint(bytes/64))-1, 13), 17)
	m := memory{mapping: mapping, segmentBytes: 1 << segmentShift, segletShift: max(segmentShift-6, 9)}

	rest := mapping
	m.buckets = carve[position](&rest, bytes/bytesPerBucket)
	// There are enough segments for each to be compacted to an eighth.
	m.segments = carve[segment](&rest, bytes/max(m.segmentBytes/8, 4<<10))
	m.seglets = carve[seglet](&rest, len(rest)/(m.segletBytes()+int(unsafe.Sizeof(seglet{}))))
	m.records = rest[len(rest)-len(m.seglets)<<m.segletShift:]

	for id := len(m.seglets) - 1; id > 0; id-- {
		m.releaseSeglet(segletID(id))
	}
	for id := len(m.segments) - 1; id > 0; id-- {
		m.releaseSegment(segmentID(id))
	}
	return m, nil
}

// carve takes a table from the front of rest. T must hold no pointers.
func carve[T position | segment | seglet](rest *[]byte, count int) []T {
	table := unsafe.Slice((*T)(unsafe.Pointer(&(*rest)[0])), count)
	*rest = (*rest)[count*int(unsafe.Sizeof(table[0])):]
	return table
}

func (m *memory) closed() bool { return m.mapping == nil }

func (m *memory) unmap() error {
	if m.closed() {
		return nil
	}
	mapping := m.mapping
	*m = memory{}
	return unix.Munmap(mapping)
}

func (m *memory) segletBytes() int { return 1 << m.segletShift }

// segletsFor returns how many seglets a segment of that length takes.
func (m *memory) segletsFor(bytes int32) int {
	return (int(bytes) + m.segletBytes() - 1) >> m.segletShift
}

// extend adds a free seglet to the end of a segment.
func (m *memory) extend(id segmentID) {
	s, taken := &m.segments[id], m.freeSeglet
	m.freeSeglet = m.seglets[taken].next
	m.freeSeglets--
	m.seglets[taken] = seglet{segment: id}
	if s.first == 0 {
		s.first = taken
	} else {
		m.seglets[s.last].next = taken
	}
	s.last = taken
}

func (m *memory) releaseSeglet(id segletID) {
	m.seglets[id] = seglet{next: m.freeSeglet}
	m.freeSeglet = id
	m.freeSeglets++
}

// releaseChain frees the seglets from first up to, but without, end.
func (m *memory) releaseChain(first, end segletID) {
	for first != end {
		next := m.seglets[first].next
		m.releaseSeglet(first)
		first = next
	}
}

func (m *memory) takeSegment() segmentID {
	id := m.freeSegment
	m.freeSegment = m.segments[id].next
	m.freeSegments--
	return id
}

func (m *memory) releaseSegment(id segmentID) {
	m.segments[id] = segment{next: m.freeSegment}
	m.freeSegment = id
	m.freeSegments++
}
