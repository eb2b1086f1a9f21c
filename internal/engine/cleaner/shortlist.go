package cleaner

import (
	"slices"
	"sync"

	"dedupvol/allocator"
	"dedupvol/internal/store/segment"
)

const (
	// A shortlist has the best of every shortlistShare segments, and at least leastShortlist.
	shortlistShare, leastShortlist = 16, 4096
	// The table is scanned again once one of every rescanShare segments has been written, or as
	// much data has died. So a scan costs each such segment the same in a pool of any size.
	rescanShare = 128
	// pullCandidates is how many of a shortlist are rated again at a time.
	pullCandidates = 128
)

// rater scores a segment as it is now, and reports whether the pass may clean it.
type rater func(allocator.Address, segment.Info) (candidate, bool)

// shortlist keeps the best candidates from one pass to the next, since scanning the segment
// table for each pass would make cleaning slower as the pool grows.
//
// Its scores only say where to look. A pass rates each candidate again before it chooses it.
type shortlist struct {
	// queue has the candidates that the last pass rated, and rest those that only the scan
	// did. Each is best first.
	queue, rest []candidate
	// These say how the pool was at the scan.
	age       segment.Age
	liveBytes int64

	cut    bool // the scan left candidates out
	reused bool // some pass has had it before
	empty  bool // the last pass found no candidate in it
}

func estimatedLiveBytes(u segment.Usage) int64 { return u.LiveBytes - u.DroppedBytes }

func scanTable(table *segment.Table, now segment.Age, rate rater) *shortlist {
	usage := table.Usage(0)
	l, limit := &shortlist{age: now, liveBytes: estimatedLiveBytes(usage)}, max(int(usage.Segments/shortlistShare), leastShortlist)
	trim := func() {
		slices.SortFunc(l.rest, better)
		l.rest, l.cut = l.rest[:min(len(l.rest), limit)], l.cut || len(l.rest) > limit
	}
	for at, info := range table.All() {
		if k, ok := rate(at, info); ok && (!l.cut || better(k, l.rest[limit-1]) < 0) {
			if l.rest = append(l.rest, k); len(l.rest) == 2*limit {
				trim()
			}
		}
	}
	trim()
	return l
}

// isCurrent reports whether so little has changed that the scan need not be repeated.
func (l *shortlist) isCurrent(table *segment.Table, now segment.Age) bool {
	usage := table.Usage(0)
	segments := usage.Segments / rescanShare
	return int64(now-l.age) <= segments && l.liveBytes-estimatedLiveBytes(usage) <= segments*table.SegmentBytes()
}

// requeue rates some candidates again, and puts those that still are any into the queue.
func (l *shortlist) requeue(table *segment.Table, rate rater, some []candidate) {
	for _, old := range some {
		if k, ok := rate(old.at, table.Get(old.at)); ok {
			l.queue = append(l.queue, k)
		}
	}
	slices.SortFunc(l.queue, better)
}

// advance makes the best candidate the first of the queue, and reports whether there is one.
func (l *shortlist) advance(table *segment.Table, rate rater) bool {
	for len(l.rest) > 0 && (len(l.queue) == 0 || better(l.rest[0], l.queue[0]) < 0) {
		n := min(len(l.rest), pullCandidates)
		l.requeue(table, rate, l.rest[:n])
		l.rest = l.rest[n:]
	}
	return len(l.queue) > 0
}

// passKind tells apart the passes that want different segments.
type passKind struct {
	wasteBytes                             int64
	copies, byAge, byDevice, fewOwnersOnly bool
}

// shortlists has one for each kind of pass. It is safe for concurrent use.
type shortlists struct {
	mu   sync.Mutex
	kept map[passKind]*shortlist
}

func (c *cleaning) kind() passKind {
	return passKind{c.wasteBytes, c.survivors > 0, c.notAfter != 0, c.to.Devices != nil, c.fewOwnersOnly}
}

// take removes and returns the shortlist for a pass, or nil.
func (s *shortlists) take(pass *cleaning) *shortlist {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer delete(s.kept, pass.kind())
	return s.kept[pass.kind()]
}

func (s *shortlists) keep(pass *cleaning, l *shortlist) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.kept == nil {
		s.kept = map[passKind]*shortlist{}
	}
	s.kept[pass.kind()] = l
}

// mayHaveMissed reports whether a new scan could find what the last pass did not.
func (l *shortlist) mayHaveMissed() bool { return l != nil && (l.reused || l.cut && l.empty) }
