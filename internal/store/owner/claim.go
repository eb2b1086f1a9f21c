package owner

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/awake"
	"dedupvol/internal/store/device"
)

// Device is what a claimed device offers.
type Device interface {
	device.Device
	Stalled() time.Duration
	Abort()
}

var _ Device = (*claim)(nil)

// claim is a device that bears our mark. It makes writes wait while its lease has run
// out, and keeps them off the mark's pages. Every method of device.Device that changes
// storage must go through awaitLease.
type claim struct {
	device.Device
	owner *Owner
	path  string
	view  device.View

	// These are set before the claim starts. Later only the renewals change mine.state,
	// under markMu.
	mine    mark
	wasFree bool          // no other owner's mark was replaced
	stopped chan struct{} // closed when the renewals have ended

	life     context.Context // ends with Abort or Close; its cause fails every call
	end      context.CancelCauseFunc
	renewNow chan struct{}

	markMu   sync.Mutex // held to write a mark, or to change pages
	counter  uint64
	formerMu sync.Mutex
	pages    atomic.Pointer[[]*page] // the front one first
	size     atomic.Int64            // of the device, when the pages were placed

	expiry      atomic.Pointer[time.Time]       // of the lease
	vouched     atomic.Pointer[time.Time]       // see vouch
	renewalTime atomic.Int64                    // how long the last renewal took, in nanoseconds
	renewing    atomic.Pointer[awake.Stopwatch] // times the renewal under way
	rested      atomic.Bool                     // renewals were left out before that one
	failure     atomic.Pointer[failedRenewal]
	overwrites  atomic.Uint64 // see noteOverwrites
	changing    atomic.Int64  // the writes and discards under way
	wrote       atomic.Bool   // ever or, for a local file, since the last renewal
}

// usable returns why the device takes no more calls, or nil.
func (c *claim) usable() error {
	if c.life.Err() == nil {
		return c.owner.takenOver()
	}
	return c.explain(context.Cause(c.life))
}

// explain returns the takeover instead of err if the pool was taken over, since that is
// then the cause.
func (c *claim) explain(err error) error {
	if lost := c.owner.takenOver(); err != nil && lost != nil {
		return lost
	}
	return err
}

// awaitLease returns once the lease is valid, or fails if it cannot be renewed.
func (c *claim) awaitLease() error {
	if c.owner.noteUse(); isAhead(c.expiry.Load()) {
		return c.usable()
	}
	began := time.Now()
	c.renewSoon()
	for pause := time.Millisecond; !isAhead(c.expiry.Load()); pause = min(2*pause, maxPollPause) {
		if err := c.failureSince(began); err != nil {
			return c.explain(err)
		}
		time.Sleep(pause)
		c.owner.noteUse()
	}
	return c.usable()
}

func (c *claim) ReadAt(p []byte, off int64) error {
	if err := c.usable(); err != nil {
		return err
	}
	return c.explain(c.Device.ReadAt(p, off))
}

func (c *claim) ReadOnce(p []byte, off int64) error {
	if err := c.usable(); err != nil {
		return err
	}
	return c.explain(c.Device.ReadOnce(p, off))
}

func (c *claim) TryReadAt(p []byte, off int64) bool {
	return c.usable() == nil && c.Device.TryReadAt(p, off)
}

// aroundMarks splits a range at the mark's pages. It calls change for the parts outside
// them, and spared for the parts inside.
func (c *claim) aroundMarks(off, length int64, change func(start, end int64) error, spared func(p *page, start, end int64)) error {
	end := off + length
	for _, p := range *c.pages.Load() {
		from, to := max(off, p.off), min(end, p.off+pageBytes)
		if from >= to {
			continue
		}
		if err := c.changeLeased(off, from, change); err != nil {
			return err
		}
		spared(p, from, to)
		off = to
	}
	return c.changeLeased(off, end, change)
}

func (c *claim) changeLeased(start, end int64, change func(start, end int64) error) error {
	c.changing.Add(1)
	defer c.changing.Add(-1)
	if err := c.awaitLease(); err != nil || start == end {
		return err
	}
	return c.explain(change(start, end))
}

func (c *claim) WriteAt(data []byte, off int64) error {
	if !c.wrote.Load() {
		c.wrote.Store(true)
	}
	write := func(start, end int64) error { return c.Device.WriteAt(data[start-off:end-off], start) }
	return c.aroundMarks(off, int64(len(data)), write, func(p *page, start, end int64) {
		c.formerMu.Lock()
		defer c.formerMu.Unlock()
		if p.former == nil {
			p.former = make([]byte, pageBytes)
		}
		copy(p.former[start-p.off:], data[start-off:end-off])
	})
}

func (c *claim) Discard(off, length int64) error {
	discard := func(start, end int64) error { return c.Device.Discard(start, end-start) }
	return c.aroundMarks(off, length, discard, func(*page, int64, int64) {})
}

func (c *claim) Sync() error {
	if err := c.awaitLease(); err != nil {
		return err
	}
	return c.explain(c.Device.Sync())
}

// Size returns the device's size. If that has changed, the claim stops using its back
// page, since the caller may now put data there.
func (c *claim) Size() (int64, error) {
	if err := c.usable(); err != nil {
		return 0, err
	}
	size, err := c.Device.Size()
	if err == nil && size != c.size.Load() {
		c.markMu.Lock()
		defer c.markMu.Unlock()
		c.keepFrontPage(size)
	}
	return size, c.explain(err)
}

// keepFrontPage stops using the back page, and notes the device's new size. The caller
// holds markMu.
func (c *claim) keepFrontPage(deviceBytes int64) (front *page) {
	front = (*c.pages.Load())[0]
	c.pages.Store(&[]*page{front})
	c.size.Store(deviceBytes)
	return front
}

// Resize moves the back page to the label area that goes with the new size.
func (c *claim) Resize(size int64) error {
	if err := c.awaitLease(); err != nil {
		return err
	}
	c.markMu.Lock()
	defer c.markMu.Unlock()
	if err := c.Device.Resize(size); err != nil {
		return c.explain(err)
	}
	front := c.keepFrontPage(size)
	// One page is enough, so a failure from here on is not reported.
	if actual, err := c.Device.Size(); err == nil && backPage(actual) == backPage(size) && isAhead(c.expiry.Load()) {
		if back := (&page{off: backPage(size), former: make([]byte, pageBytes)}); c.write(back, c.mine.state) == nil {
			c.pages.Store(&[]*page{front, back})
		}
	}
	return nil
}

// Stat adds what the marks show to what the kernel knows.
func (c *claim) Stat(path string) (s device.Stat, known bool) {
	s, known = c.Device.Stat(path)
	s.Overwrites = c.overwrites.Load()
	return s, known
}

// Stalled is how long the device has been without a connection or has owed an
// answer. It is 0 normally, and never blocks.
func (c *claim) Stalled() (stalled time.Duration) {
	r, isRemote := c.Device.(device.Remote)
	if c.isSpinningUp() && (!isRemote || r.Connected()) {
		return 0
	}
	if isRemote {
		return r.Stalled()
	}
	if renewal := c.renewing.Load(); renewal != nil && renewal.Elapsed() > c.owner.beat {
		return renewal.Elapsed()
	}
	return 0
}

// Abort makes all later calls fail with device.ErrUnreachable. Calls that are waiting
// fail too, except those inside a system call on a file or block device.
func (c *claim) Abort() {
	c.end(fault.Newf(device.ErrUnreachable, "%s is unreachable, and is no longer waited for", c.path))
	if r, ok := c.Device.(device.Remote); ok {
		r.Abort()
	}
}

// quarantine is how long after Close a write that got no answer may still land.
func (c *claim) quarantine() time.Duration {
	if r, ok := c.Device.(device.Remote); ok {
		return r.Quarantine()
	}
	return 0
}

// Close releases the mark.
func (c *claim) Close() error {
	released := c.stop()
	err := errors.Join(c.view.Close(), c.Device.Close())
	if !released && c.mine.nonce != 0 {
		c.owner.mu.Lock()
		defer c.owner.mu.Unlock()
		c.owner.abandoned = append(c.owner.abandoned, abandonment{c.path, c.mine.nonce, time.Now().Add(c.mine.quarantine)})
	}
	return err
}
