package datacache

import "dedupvol/allocator"

// logKind names one of the logs.
type logKind uint8

const (
	scannedLog logKind = iota // blocks that came with a sequential read
	askedLog                  // other new blocks, and those that were hot once
	hotLog                    // blocks that were wanted again
	logKinds
)

// log is a queue of segments. Records are appended to the newest.
type log struct {
	oldest, newest segmentID
	bytes          int // of its live records
}

// add appends a record to a log. It does nothing if there is no room.
func (c *Cache) add(kind logKind, at allocator.Address, stored []byte, s state) {
	l, size := &c.logs[kind], recordBytes(len(stored))
	if c.freeSeglets < c.segletsFor(size) || c.freeSegments == 0 {
		return
	}
	if l.newest == 0 || int(c.segments[l.newest].bytes) >= c.segmentBytes {
		c.openSegment(kind)
	}
	head := &c.segments[l.newest]
	held, offset := c.segletsFor(head.bytes), int(head.bytes)&(c.segletBytes()-1)
	if offset == 0 {
		c.extend(l.newest)
		held++
	}
	r := c.startOf(head.last) + position(offset)
	for head.bytes += size; held < c.segletsFor(head.bytes); held++ {
		c.extend(l.newest)
	}
	c.writeRecord(r, at, stored, s)
	head.appended = c.clock
	l.bytes += int(size)
	c.stats.LiveBytes += int64(len(stored))
}

// remove takes a live record out of the index and the counts.
func (c *Cache) remove(r position) {
	h, s := c.header(r), c.segmentOf(r)
	c.unlink(r)
	h.setState(dead)
	s.deadBytes += recordBytes(h.length())
	c.logs[s.log].bytes -= int(recordBytes(h.length()))
	c.stats.LiveBytes -= int64(h.length())
}

// kill removes a record from a segment that stays in its log. The segment is
// worth compacting once a sixteenth of it is dead, and a seglet can be won. That
// bounds both the dead bytes and the copying for each byte that is won.
func (c *Cache) kill(r position) {
	c.remove(r)
	id := c.seglets[c.segletAt(r)].segment
	s := &c.segments[id]
	if !s.wasteful && s.deadBytes >= s.bytes/16 && c.segletsFor(s.bytes-s.deadBytes) < c.segletsFor(s.bytes) {
		s.wasteful, s.nextWasteful, c.wasteful = true, c.wasteful, id
	}
}

// killOverlapping kills the records of a bucket's chain that have a byte in e.
func (c *Cache) killOverlapping(r position, e allocator.Extent) {
	for ; r != nowhere; r = c.header(r).next() {
		if h := c.header(r); allocator.Span(h.address, int64(h.length())).Overlaps(e) {
			c.kill(r)
		}
	}
}

func (c *Cache) openSegment(kind logKind) {
	l, id := &c.logs[kind], c.takeSegment()
	c.segments[id] = segment{previous: l.newest, log: kind}
	if l.newest == 0 {
		l.oldest = id
	} else {
		c.segments[l.newest].next = id
	}
	l.newest = id
}

// detach takes a segment out of its log's queue.
func (c *Cache) detach(s *segment) {
	l := &c.logs[s.log]
	if s.previous == 0 {
		l.oldest = s.next
	} else {
		c.segments[s.previous].next = s.next
	}
	if s.next == 0 {
		l.newest = s.previous
	} else {
		c.segments[s.next].previous = s.previous
	}
}
