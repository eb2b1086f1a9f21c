package nbdserver

import (
	"runtime"
	"sync/atomic"
	"time"
)

const (
	// pollTime is how long a reader spins: about what sleeping and being woken would cost both sides.
	pollTime = 50 * time.Microsecond
	// maxPollPause is the most waits that skip polling after a poll has found nothing.
	maxPollPause = 256
)

// poller lets a reader that has answered all its requests spin for a moment before it
// sleeps. A busy client then never has to wake it, and the two stay on separate cores.
// After each poll that finds nothing, the poller skips polling for twice as many waits.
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
