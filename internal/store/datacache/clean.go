package datacache

import "dedupvol/internal/store/block"

// patience is how many segments one Put may work through before it drops hot
// blocks too. It bounds the wait when a very large cache is hot throughout.
const patience = 1024

// hasRoom reports whether any block fits. It keeps a little more free, because
// cleaning appends a record before all of its old seglets are free, and may need
// more seglets for a segment's records than they had.
func (c *Cache) hasRoom() bool {
	return c.freeSeglets >= c.segletsFor(recordBytes(block.MaxStoredBytes))+4+len(c.seglets)/512 && c.freeSegments > int(logKinds)+len(c.segments)/64
}

// reclaim works on one segment. Dead records go before any live one does.
func (c *Cache) reclaim(keepHot bool) {
	if id := c.wasteful; id != 0 {
		c.wasteful, c.segments[id].wasteful = c.segments[id].nextWasteful, false
		c.compact(id)
		return
	}
	c.clean(c.logs[c.victim()].oldest, keepHot)
}

// victim chooses the log that gives up its oldest segment.
//
// Hot blocks are safe while they are at most two thirds of what is cached. The
// others leave in the order in which they came, so a sequential read can use all
// of the rest, and what was read ahead outlasts what was read before it. There
// are two exceptions. A scan that has a quarter to itself leaves a quarter to the
// asked blocks, which need time to be wanted again. And scanned blocks that are
// still young outlast the asked ones, since they may not have been used yet.
func (c *Cache) victim() logKind {
	scanned, asked, hot := c.logs[scannedLog], c.logs[askedLog], c.logs[hotLog]
	total := scanned.bytes + asked.bytes + hot.bytes
	switch {
	case hot.bytes > total*2/3 || scanned.oldest == 0 && asked.oldest == 0:
		return hotLog
	case scanned.oldest == 0:
		return askedLog
	case asked.oldest == 0, asked.bytes <= total/4 && scanned.bytes > total/4:
		return scannedLog
	case c.segments[scanned.oldest].appended < min(c.segments[asked.oldest].appended, c.clock-int64(total/4)):
		return scannedLog
	}
	return askedLog
}

// clean frees a segment. Blocks that were wanted again since they came there
// move to the hot log. Of the others, those of the hot log get a last chance in
// the asked log, and the rest are dropped.
func (c *Cache) clean(id segmentID, keepHot bool) {
	s := &c.segments[id]
	c.detach(s)
	r := c.startOf(s.first)
	for left := s.bytes; left > 0; {
		h := *c.header(r)
		stored, survives := c.moving[:h.length()], keepHot && (h.state() == hot || h.state() != dead && s.log == hotLog)
		if survives {
			c.readBlock(r, stored)
		}
		if h.state() != dead {
			c.remove(r)
		}
		left -= recordBytes(h.length())
		passed := c.segletAt(r)
		if r = c.advance(r, recordBytes(h.length())); left == 0 {
			r = nowhere
		}
		c.releaseChain(passed, c.segletAt(r))
		switch {
		case survives && h.state() == hot:
			c.add(hotLog, h.address, stored, used)
		case survives:
			c.add(askedLog, h.address, stored, used)
		}
	}
	c.releaseSegment(id)
}

// compact slides a segment's live records to its start, and frees the seglets
// after them. The segment keeps its place in its log, unless nothing is left.
func (c *Cache) compact(id segmentID) {
	s := &c.segments[id]
	from, to := c.startOf(s.first), c.startOf(s.first)
	for left := s.bytes; left > 0; {
		h := *c.header(from)
		size := recordBytes(h.length())
		if h.state() != dead {
			if from != to {
				stored := c.moving[:h.length()]
				c.readBlock(from, stored)
				c.unlink(from)
				c.writeRecord(to, h.address, stored, h.state())
			}
			to = c.advance(to, size)
		}
		from, left = c.advance(from, size), left-size
	}
	s.bytes, s.deadBytes = s.bytes-s.deadBytes, 0
	if s.bytes == 0 {
		c.detach(s)
		c.releaseChain(s.first, 0)
		c.releaseSegment(id)
		return
	}
	s.last = c.segletAt(c.advance(c.startOf(s.first), s.bytes-1))
	c.releaseChain(c.seglets[s.last].next, 0)
	c.seglets[s.last].next = 0
}
