package lsm

import "sync"

// maxReadPages caps read-ahead, which doubles as a scan goes on.
const maxReadPages = 16

// runCursor walks the records of one run in a key range, less the hidden ones.
type runCursor struct {
	record Record
	age    int // higher is newer

	run      *run
	fences   fenceReader
	high     Key
	stamps   Stamps
	noWait   bool
	lastPage int
	hidden   deletionVector // what is left of it ahead of record

	buffer     []byte // pages from bufferPage on
	bufferPage int
	readPages  int
	number     int // of page
	page       []byte
	next       int // position of the strip after this one
	strip      strip
	row        int
	err        error
}

var runCursors = sync.Pool{New: func() any { return &runCursor{buffer: make([]byte, 0, maxReadPages*pageBytes)} }}

func newRunCursor(r *run, f *footer, hidden deletionVector, high *Key) *runCursor {
	c := runCursors.Get().(*runCursor)
	c.fences.reset(&f.fences)
	c.run, c.hidden, c.high, c.lastPage = r, hidden, *high, c.fences.find(high)
	c.buffer, c.readPages, c.err = c.buffer[:0], 1, nil
	return c
}

func (c *runCursor) close() {
	c.run, c.hidden = nil, nil
	c.fences.reset(nil)
	runCursors.Put(c)
}

func (c *runCursor) turnTo(number int) bool {
	for ; number <= c.lastPage && c.stamps != anyStamp && !c.fences.at(number).stamps.overlaps(c.stamps); number++ {
		c.readPages = 1
	}
	if number > c.lastPage {
		return false
	}
	if number < c.bufferPage || number >= c.bufferPage+len(c.buffer)/pageBytes {
		c.buffer, c.bufferPage = c.buffer[:min(c.readPages, c.lastPage-number+1)*pageBytes], number
		c.readPages = min(2*c.readPages, maxReadPages)
		if !c.noWait {
			c.err = c.run.read(c.buffer, number)
		} else if c.buffer = c.buffer[:pageBytes]; !c.run.tryRead(c.buffer, number) {
			c.err = ErrWouldWait
		}
		if c.err != nil {
			return false
		}
	}
	c.number, c.page, c.next = number, c.buffer[(number-c.bufferPage)*pageBytes:][:pageBytes], 0
	return true
}

// step moves to the run's next record, hidden or not.
func (c *runCursor) step() bool {
	if c.row++; c.row >= c.strip.rows {
		end := stripEnd(c.page, c.next)
		for ; end == 0; end = stripEnd(c.page, 0) {
			if !c.turnTo(c.number + 1) {
				return false
			}
		}
		if !c.strip.decode(c.page, c.next, end) {
			c.err = c.run.malformed(c.number)
			return false
		}
		c.next, c.row = end, 0
	}
	c.strip.get(c.row, &c.record)
	return true
}

// locate moves to the first record at or after k, hidden or not.
func (c *runCursor) locate(k *Key) bool {
	if k.Compare(&c.high) > 0 || !c.turnTo(c.fences.find(k)) {
		return false
	}
	c.next, c.row = stripFor(c.page, k), stripRows
	for c.step() {
		if c.record.Key.Compare(k) >= 0 {
			return true
		}
	}
	return false
}

// settle moves past hidden ranges, and reports whether a record is left.
func (c *runCursor) settle() bool {
	for len(c.hidden) > 0 && c.record.Key[0] >= c.hidden[0].start {
		h := c.hidden[0]
		switch {
		case c.record.Key[0] >= h.end:
			c.hidden = c.hidden.from(c.record.Key[0])
		case h.sequence <= c.run.sequence:
			c.hidden = c.hidden[1:]
		case !c.locate(&Key{h.end}):
			return false
		}
	}
	return c.record.Key.Compare(&c.high) <= 0
}

func (c *runCursor) seek(k *Key) bool { return c.locate(k) && c.settle() }

func (c *runCursor) advance() bool { return c.step() && c.settle() }
