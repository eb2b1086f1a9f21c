package media

import (
	"sync/atomic"
	"time"

	"dedupvol/allocator"
)

// A device is slow if its answers keep coming later than both of these allow:
//
//   - its kind: the time that the slowest healthy local disk, or remote store, would
//     take over the requests that were under way;
//   - its own past: several times what it usually takes.
//
// So a hard disk beside an SSD is not slow, and neither is a device under a deep queue.

const (
	// A healthy device answers within its kind's base, plus seekTime for each request
	// that it has to do and byteTime for each byte, which is 10 MiB/s.
	localBase, remoteBase = 150 * time.Millisecond, 300 * time.Millisecond
	seekTime, byteTime    = 15 * time.Millisecond, 95 * time.Nanosecond
	// pastFactor is how many times its usual time an answer may take.
	pastFactor = 4
	// A device is slow after lateRun late answers in a row, over at least lateSpan. One
	// hiccup, a disk that spins up, or a pause of this process makes only one.
	lateRun, lateSpan = 4, 3 * time.Second
	// It stops being slow once it has had no late answer for firstCalm. Each relapse
	// doubles that, up to lastCalm, so that a device that comes and goes stays named.
	firstCalm, lastCalm = 30 * time.Second, time.Hour
)

// operation is a kind of request. Each kind is judged by itself: a device may cache some.
type operation uint8

const (
	reading operation = iota
	writing
	syncing
	operations
)

// lateness is the time of an answer, in thousandths of what the device's kind allows.
type lateness int64

const justInTime lateness = 1000

// lateAnswers is a run of late answers with no prompt one between them.
type lateAnswers struct {
	count      int
	began, end time.Time
	last       lateness
}

// pace follows whether one device is slow.
type pace struct {
	usual    [operations]lateness // the recent mean of the answers that were in time
	late     [operations]lateAnswers
	slow     bool
	lastLate time.Time
	lag      time.Duration // of the last late answer
	calm     time.Duration // see firstCalm
}

// note takes one answer into account. allowed is how long the device's kind may take over it.
func (p *pace) note(op operation, began, ended time.Time, allowed time.Duration) {
	l, run := justInTime*lateness(ended.Sub(began))/lateness(allowed), &p.late[op]
	if l <= justInTime {
		p.usual[op] += (l - p.usual[op]) / 16
	}
	if l <= max(justInTime, pastFactor*p.usual[op]) {
		*run = lateAnswers{}
		p.slow = p.slow && ended.Sub(p.lastLate) < p.calm
		return
	}
	if began.Before(run.end) {
		return // it was held up together with the one before
	}
	if run.count++; run.count == 1 {
		run.began = began
	}
	if run.end, run.last = ended, l; !p.slow && run.count >= lateRun && ended.Sub(run.began) >= lateSpan {
		if p.slow, p.calm = true, min(2*p.calm, lastCalm); ended.Sub(p.lastLate) > 2*lastCalm || p.calm == 0 {
			p.calm = firstCalm
		}
	}
	if p.slow {
		p.lastLate, p.lag = ended, ended.Sub(began)
	}
}

// suspect reports whether reads should go elsewhere. One late read is enough for that,
// since it costs nothing, and Probe soon shows whether there is more to it.
func (p *pace) suspect() bool { return p.slow || p.late[reading].count > 0 }

// accept makes the present speed the usual one.
func (p *pace) accept() {
	usual := p.usual
	for op, run := range p.late {
		usual[op] = max(usual[op], run.last)
	}
	*p = pace{usual: usual}
}

// queue measures what a device has been asked for and has not answered.
type queue struct{ requests, bytes atomic.Int64 }

// timed makes a request of so many bytes, and learns from how long it takes if it succeeds.
func (s *Set) timed(m *member, op operation, bytes int64, request func() error) (began, ended time.Time, err error) {
	requests, queued := m.queue.requests.Add(1), m.queue.bytes.Add(bytes)
	began = s.clock().Now()
	err = request()
	ended = s.clock().Now()
	// A device may answer later requests first.
	requests, queued = max(requests, m.queue.requests.Add(-1)+1), max(queued, m.queue.bytes.Add(-bytes)+bytes)
	allowed := time.Duration(requests)*seekTime + time.Duration(queued)*byteTime + remoteBase
	if m.Cached() {
		allowed += localBase - remoteBase
	}
	if err == nil {
		m.health.update(func(h *health) { h.pace.note(op, began, ended, allowed) })
	}
	return began, ended, err
}

// Probe reads the first page of each device that reads are kept away from. Nothing else
// would show that such a device has recovered. It leaves all other devices alone.
func (s *Set) Probe() {
	for _, m := range s.all() {
		if m != nil && m.health.avoided.Load() && State(m.state.Load()) != Absent {
			m.Evict(0, allocator.PageBytes)
			_, _, _ = s.timed(m, reading, allocator.PageBytes, func() error { return m.ReadAt(make([]byte, allocator.PageBytes), 0) })
		}
	}
}
