package nbdserver

import (
	"runtime"
	"sync/atomic"
	"time"
)

const (
	// pollTime is about what going to sleep and being woken costs both sides.
	pollTime = 50 * time.Microsecond
	// maxPollPause is the most waits that go without polling after it was in vain.
	maxPollPause = 256
)

// poller lets a reader that has just answered all its requests keep asking for
// the next for a moment. A busy client then never has to wake it, and the two
// stay on cores of their own. Polling in vain makes it pause ever longer.
type poller struct {
	polling *atomic.Int32 // shared by a server's connections
	armed   bool          // the last request was answered by the reader itself
	pause   int           // waits left without polling
	penalty int           // the next pause
}

// poll calls ready until it reports true, and returns whether it did.
func (p *poller) poll(ready func() bool) bool {
	if !p.armed {
		return false
	}
	if p.pause > 0 {
		p.pause--
		return false
	}
	defer p.polling.Add(-1)
	if int(p.polling.Add(1)) > runtime.NumCPU()/2 {
		return false
	}
	for start := time.Now(); time.Since(start) < pollTime; {
		if ready() {
			p.penalty /= 2
			return true
		}
	}
	p.pause, p.penalty = p.penalty, min(2*p.penalty+1, maxPollPause)
	return false
}
