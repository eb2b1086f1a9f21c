package segment

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"dedupvol/allocator"
)

// A write that finds a duplicate reads the summary of the segment that has it. If that segment
// lies only on slow devices, the write would wait for a seek. So such a segment gets a copy of
// its summary among the metadata of a fast device, which Info.SummaryCopy points at.
//
// The copy has the same bytes, and so the same checksums. It is never needed: if it is missing or
// wrong, the segment's own summary is read. Copies come and go only inside checkpoints.

// summaryCopies is the work that waits for the next checkpoint.
type summaryCopies struct {
	mu      sync.Mutex
	offered map[allocator.Address]offeredSummary // by segment
	spoiled map[allocator.Address]bool           // the segments whose copy was read wrong
	// complete is false if some segment may lack the copy that it should have.
	complete atomic.Bool

	// These are what the copies were last checked against. They belong to the checkpoint.
	fences  []allocator.Extent
	classes allocator.Classes
}

type offeredSummary struct {
	salt  Salt
	pages []byte
}

// SummaryCopyExtent returns the space that the copy of a segment's summary holds, if it has one.
func (i Info) SummaryCopyExtent() (allocator.Extent, bool) {
	return allocator.Span(i.SummaryCopy, int64(i.SummaryPages)*pageBytes), i.SummaryCopy != 0
}

// SummaryCopyBytes returns how much the copies of summaries hold of one device or, for 0, of all.
func (t *Table) SummaryCopyBytes(id allocator.DeviceID) (sum int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for device, bytes := range t.summaryCopyBytes {
		if id == 0 || id == device {
			sum += bytes
		}
	}
	return sum
}

// WantsSummaryCopy reports whether a segment lies so that its summary should have a copy.
func (i Info) WantsSummaryCopy(at allocator.Address, c allocator.Classes) bool {
	return c.Mixed() && i.SummaryPages > 0 && i.Strength(at, c.IsFast) == 0
}

// offerSummary keeps a segment's encoded summary for the next checkpoint, if it should have a copy.
func (l *Log) offerSummary(segment allocator.Address, info Info, pages []byte) {
	if !info.WantsSummaryCopy(segment, l.Space.Spread().Classes) {
		return
	}
	c := &l.summaryCopies
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.offered == nil {
		c.offered = map[allocator.Address]offeredSummary{}
	}
	c.offered[segment] = offeredSummary{info.Salt, pages}
}

// CopySummary reads a sealed segment's summary, so that the next checkpoint stores a copy of it.
// It does nothing if the summary is damaged, which a check reports.
func (l *Log) CopySummary(segment allocator.Address) {
	info := l.Table.Get(segment)
	pages := make([]byte, int(info.SummaryPages)*pageBytes)
	if info.State != Sealed || len(pages) == 0 || l.ReadAt(pages, l.Table.Extent(segment).End.Add(-int64(len(pages)))) != nil {
		return
	}
	for n := range info.SummaryPages {
		if _, ok := l.decodePage(pages[pageOffset(info, n):][:pageBytes], PageID{segment, info.Salt, n}); !ok {
			return
		}
	}
	l.offerSummary(segment, info, pages)
}

// pageOffset returns where a page lies in a summary, whose pages run backwards.
func pageOffset(info Info, number uint16) int64 {
	return int64(info.SummaryPages-1-number) * pageBytes
}

// SummaryCopiesMayLack reports whether, since the last call, a segment may have come to lack
// the copy of its summary.
func (l *Log) SummaryCopiesMayLack() bool { return !l.summaryCopies.complete.Swap(true) }

// readSummaryCopy fills page from the copy of a summary, and reports whether decode accepted it.
func (l *Log) readSummaryCopy(page []byte, id PageID, info Info, access pageAccess, decode func() error) bool {
	c := &l.summaryCopies
	if info.SummaryCopy == 0 {
		c.mu.Lock()
		offered := c.offered[id.Segment]
		c.mu.Unlock()
		return offered.salt == id.Salt && offered.pages != nil && copy(page, offered.pages[pageOffset(info, id.Number):]) > 0 && decode() == nil
	}
	at := info.SummaryCopy.Add(pageOffset(info, id.Number))
	if access == tryingPage {
		return l.Media.TryReadAt(page, at) && decode() == nil
	}
	if l.Media.ReadAt(page, at) == nil && decode() == nil {
		return true
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.spoiled == nil {
		c.spoiled = map[allocator.Address]bool{}
	}
	c.spoiled[id.Segment] = true
	return false
}

// DropSummaryCopy frees the copy of a segment's summary, if it has one, once the checkpoint
// that the caller is taking is durable.
func (l *Log) DropSummaryCopy(segment allocator.Address) {
	if e, has := l.Table.Get(segment).SummaryCopyExtent(); has {
		l.Table.Update(segment, func(i *Info) { i.SummaryCopy = 0 })
		l.Space.Defer(e)
	}
}

// SettleSummaryCopies is part of a checkpoint. It drops the copies that are spoiled, needless
// or in the wrong place, and writes those that were offered, without syncing.
func (l *Log) SettleSummaryCopies() {
	c := &l.summaryCopies
	c.mu.Lock()
	offered, doomed := maps.Clone(c.offered), slices.Sorted(maps.Keys(c.spoiled))
	clear(c.spoiled)
	c.mu.Unlock()
	fences, classes := l.Space.Fences(), l.Space.Spread().Classes
	if !slices.Equal(fences, c.fences) || !classes.Equal(c.classes) {
		c.fences, c.classes = fences, classes
		doomed = append(doomed, l.misplacedSummaryCopies()...)
		c.complete.Store(false)
	}
	for _, segment := range doomed {
		l.DropSummaryCopy(segment)
		c.complete.Store(false)
	}
	for _, segment := range slices.Sorted(maps.Keys(offered)) {
		info, summary := l.Table.Get(segment), offered[segment]
		if info.State == Fresh || info.State == Head {
			continue // a later checkpoint will know it as sealed
		}
		if info.Salt == summary.salt && info.SummaryCopy == 0 && info.WantsSummaryCopy(segment, classes) && !l.writeSummaryCopy(segment, summary.pages) {
			c.complete.Store(false)
		}
		c.mu.Lock()
		if c.offered[segment].salt == summary.salt {
			delete(c.offered, segment)
		}
		c.mu.Unlock()
	}
}

func (l *Log) misplacedSummaryCopies() []allocator.Address {
	c := &l.summaryCopies
	if l.Table.SummaryCopyBytes(0) == 0 {
		return nil
	}
	return l.Table.Where(func(at allocator.Address, info Info) bool {
		e, has := info.SummaryCopyExtent()
		return has && (!c.classes.IsFast(e.Start.Device()) || !info.WantsSummaryCopy(at, c.classes) || slices.ContainsFunc(c.fences, e.Overlaps))
	})
}

// writeSummaryCopy reports whether there was room for the copy.
func (l *Log) writeSummaryCopy(segment allocator.Address, pages []byte) bool {
	e, ok := l.Space.TakeFastPages(int64(len(pages)))
	if !ok {
		return false
	}
	var err error
	if whole := l.Table.Extent(e.Start); whole.Start == e.Start {
		err = l.Media.Reserve(whole) // the tables may come to use the rest of it
	}
	if cmp.Or(err, l.Media.WriteAt(pages, e.Start)) != nil {
		l.Space.Free(e) // if the device has failed, the checkpoint's own writes report that
		return false
	}
	l.Table.Update(segment, func(i *Info) { i.SummaryCopy = e.Start })
	return true
}
