package lsm

import (
	"errors"
	"sync"
)

// ErrWouldWait ends a scan that was asked not to wait.
var ErrWouldWait = errors.New("a page is not in memory")

// Cursor walks a key range of a view in order, giving the newest record of
// each key. It must be closed before the view is released.
type Cursor struct {
	// Record is the record that Next moved to.
	Record Record

	view       *View
	low, high  Key
	stamps     Stamps
	part       int          // the next partition to open
	sources    []*runCursor // by key, then newest first
	tombstones bool         // give them too
	noWait     bool
	err        error
}

var cursors = sync.Pool{New: func() any { return new(Cursor) }}

// Scan returns a cursor over the keys from low to high, both included.
func (v *View) Scan(low, high Key) *Cursor {
	c := cursors.Get().(*Cursor)
	c.view, c.low, c.high, c.tombstones, c.err = v, low, high, false, nil
	c.stamps, c.noWait = anyStamp, false
	c.part = findPartition(v.partitions, &c.low)
	return c
}

// Stamped lets a new cursor pass over the runs and pages that have no stamp in
// a range. It may still give records outside of it.
func (c *Cursor) Stamped(s Stamps) *Cursor {
	c.stamps = s
	return c
}

// NoWait makes a new cursor fail rather than wait for a device.
func (c *Cursor) NoWait() *Cursor {
	c.noWait = true
	return c
}

// Close ends the scan and returns the error, if any, that cut it short.
func (c *Cursor) Close() error {
	for _, s := range c.sources {
		s.close()
	}
	err := c.err
	if err != nil {
		err = c.view.schema.named(err)
	}
	c.view, c.sources = nil, c.sources[:0]
	cursors.Put(c)
	return err
}

// open starts on some runs of the next partition.
func (c *Cursor) open(runs []*run) {
	v := c.view
	low, high := v.partitions[c.part].start, v.last(c.part)
	if low.Compare(&c.low) < 0 {
		low = c.low
	}
	if high.Compare(&c.high) > 0 {
		high = c.high
	}
	unit := v.schema.Unit(c.low)
	oneUnit, hash := unit == v.schema.Unit(c.high), unit.hash()
	for age, r := range runs {
		if !r.overlaps(&low, &high) || !r.stamps.overlaps(c.stamps) {
			continue
		}
		f, err := v.footerOf(r, c.noWait)
		if err != nil {
			c.err = err
			return
		}
		if oneUnit && f.test(hash) == absent {
			continue
		}
		s := newRunCursor(r, f, v.hidden.from(low[0]), &high)
		s.age, s.stamps, s.noWait = age, c.stamps, c.noWait
		c.sources = append(c.sources, nil)
		copy(c.sources[1:], c.sources)
		c.sources[0] = s
		if c.reorder(s.seek(&low)); c.err != nil {
			return
		}
	}
	c.part++
}

// reorder puts the first source, which has just moved, in its place.
func (c *Cursor) reorder(hasRecord bool) {
	sources := c.sources
	s := sources[0]
	if !hasRecord {
		c.err, c.sources = s.err, sources[:copy(sources, sources[1:])]
		s.close()
		return
	}
	i := 1
	for ; i < len(sources); i++ {
		order := s.record.Key.Compare(&sources[i].record.Key)
		if order < 0 || order == 0 && s.age > sources[i].age {
			break
		}
		sources[i-1] = sources[i]
	}
	if i > 1 {
		sources[i-1] = s
	}
}

// Next moves to the next record, and reports whether there is one.
func (c *Cursor) Next() bool {
	for c.err == nil {
		if len(c.sources) == 0 {
			parts := c.view.partitions
			if c.part == len(parts) || parts[c.part].start.Compare(&c.high) > 0 {
				break
			}
			c.open(parts[c.part].runs)
			continue
		}
		c.Record = c.sources[0].record
		for {
			c.reorder(c.sources[0].advance())
			if c.err != nil || len(c.sources) == 0 || c.sources[0].record.Key.Compare(&c.Record.Key) != 0 {
				break
			}
		}
		if c.tombstones || !c.Record.Tombstone {
			return true
		}
	}
	return false
}

// Groups calls visit with each stretch of records that agree in their first n
// key columns, until it returns false, and closes the cursor. visit may change
// the slice but not keep it.
func (c *Cursor) Groups(n int, visit func(group []Record) bool) error {
	var group []Record
	for c.Next() {
		if len(group) > 0 && !c.Record.Key.sharesPrefix(&group[0].Key, n) {
			if !visit(group) {
				return c.Close()
			}
			group = group[:0]
		}
		group = append(group, c.Record)
	}
	if len(group) > 0 && c.err == nil {
		visit(group)
	}
	return c.Close()
}
