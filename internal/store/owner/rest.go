package owner

// A pool that no other host can reach lets its leases run out while it is idle, so
// that its disks can sleep. That is as safe as any other pause, since the next request
// waits until the marks have been checked. What is given up is the refusal of an opener
// who cannot see our process: it takes an idle pool over.

import "time"

// spinUpTime is how long the first renewal after a rest may take before its device
// counts as stalled. A mirror must not drop a disk for having slept.
const spinUpTime = 30 * time.Second

// RestWhen makes the owner leave idle devices alone for as long as singleHost returns
// true. It is asked every few seconds, and must not wait.
func (o *Owner) RestWhen(singleHost func() bool) { o.singleHost.Store(&singleHost) }

func (o *Owner) isSingleHost() bool {
	ask := o.singleHost.Load()
	return ask != nil && (*ask)()
}

// noteUse records that a lease was needed. It is on the path of every request, so it
// neither reads the clock nor, usually, writes to shared memory.
func (o *Owner) noteUse() {
	if !o.used.Load() {
		o.used.Store(true)
	}
}

// isIdle reports whether no lease has been needed for about two beats.
func (o *Owner) isIdle() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.used.Swap(false) {
		o.lastUsed = time.Now()
	}
	return time.Since(o.lastUsed) >= 2*o.beat
}

// wantedState is what the mark should tell openers about its counter.
func (c *claim) wantedState() state {
	switch {
	case c.view.Local():
		return locked
	case c.owner.isSingleHost():
		return resting
	default:
		return beating
	}
}

// mayRest reports whether a renewal can be left out. The mark must first say so. During a
// long discard, only the renewals show whether the device still answers.
func (c *claim) mayRest() bool {
	return c.owner.isSingleHost() && c.owner.isIdle() && c.changing.Load() == 0 && c.mine.state == c.wantedState()
}

// isSpinningUp reports whether the device may be silent only because it has slept.
func (c *claim) isSpinningUp() bool {
	renewal := c.renewing.Load()
	return renewal != nil && c.rested.Load() && renewal.Elapsed() < spinUpTime
}
