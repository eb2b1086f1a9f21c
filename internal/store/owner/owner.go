// Package owner lets one process at a time write a pool, on whatever host.
//
// Page 5 of each label area holds a mark, which names the owner and carries a
// counter that the owner advances. An opener reads all its devices before it
// writes to any. It takes a device at once if the mark is released or its owner
// provably dead, and otherwise only if the counter stands still for a while.
//
// Invariants:
//
//   - The owner writes to a device only within a lease of renewing its mark
//     there. An opener watches for longer than a lease.
//   - A renewal reads both pages and writes one. So a write that was delayed
//     past a takeover cannot erase all trace of that.
//   - A mark is released only when no write or discard can still land. Whoever
//     replaces any other mark first waits for the device's quarantine.
//   - A pool that was taken over stays so. Nothing more is written to any device.
package owner

import (
	"cmp"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/device"
)

// timing is part of the protocol: all builds that share a store must agree on it.
type timing struct {
	beat   time.Duration // between renewals
	lease  time.Duration // how long a renewal allows writing
	watch  time.Duration // how long a counter must stand still; more than a lease
	settle time.Duration // from a takeover to its first use; more than a beat
}

// Owner holds the claims of one open pool.
type Owner struct {
	timing
	self   process
	logger *slog.Logger

	// Until expiry, Owned need not look at the devices.
	expiry atomic.Pointer[time.Time]
	lost   atomic.Pointer[error]

	singleHost atomic.Pointer[func() bool]
	used       atomic.Bool // a lease was needed since lastUsed was set

	mu        sync.Mutex
	lastUsed  time.Time
	claims    []*claim
	abandoned []abandonment
}

// abandonment is a claim that was closed without being released.
type abandonment struct {
	path          string
	nonce         uint64
	quarantineEnd time.Time
}

// New returns an owner of no devices. The logger may be nil.
func New(logger *slog.Logger) *Owner {
	return &Owner{
		timing: timing{beat: 2 * time.Second, lease: 10 * time.Second, watch: 15 * time.Second, settle: 3 * time.Second},
		self:   thisProcess(), logger: cmp.Or(logger, slog.New(slog.DiscardHandler)),
	}
}

// isAhead reports whether a time has yet to come on both clocks. The monotonic
// one stands still while the host is suspended, and the other can be set back.
func isAhead(t *time.Time) bool {
	now := time.Now()
	return t != nil && now.Before(*t) && now.UnixNano() < t.UnixNano()
}

// Owned returns nil if nobody can have taken the pool over. Normally it only reads the
// clock. After a pause or an outage it waits until the marks have been checked. An error
// that matches device.ErrInUse says that the pool was taken over, and is final. Any
// other error says that no device could be checked.
func (o *Owner) Owned() error {
	if o.noteUse(); isAhead(o.expiry.Load()) {
		return nil
	}
	began := time.Now()
	for _, c := range o.held() {
		if !isAhead(c.expiry.Load()) {
			c.renewSoon()
		}
	}
	for pause := time.Millisecond; ; pause = min(2*pause, maxPollPause) {
		if decided, err := o.checkLeases(began); decided {
			return err
		}
		time.Sleep(pause)
		o.noteUse()
	}
}

// maxPollPause bounds the delay that waiting for a renewal adds to a pause.
const maxPollPause = 20 * time.Millisecond

// checkLeases looks at the lease of every claim. decided is false while a device that still
// answers has yet to renew its lease. After that, one valid lease is enough, since a
// pool with copies runs on without the other devices.
func (o *Owner) checkLeases(since time.Time) (decided bool, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if err := o.takenOver(); err != nil || len(o.claims) == 0 {
		return true, err
	}
	var earliest *time.Time
	stalled := false
	for _, c := range o.claims {
		switch expiry, failure := c.ownedUntil(), c.failureSince(since); {
		case isAhead(expiry):
			if earliest == nil || expiry.Before(*earliest) {
				earliest = expiry
			}
		case failure != nil:
			err = failure
		case c.Stalled() > o.beat:
			stalled = true
		default:
			return false, nil
		}
	}
	if earliest == nil {
		return !stalled, err
	}
	o.expiry.Store(earliest)
	return true, nil
}

// quarantineLeft returns how long the latest abandoned claim that matches may still
// write, and whether there is one.
func (o *Owner) quarantineLeft(match func(abandonment) bool) (left time.Duration, found bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, a := range slices.Backward(o.abandoned) {
		if match(a) {
			return time.Until(a.quarantineEnd), true
		}
	}
	return 0, false
}

func (o *Owner) held() []*claim {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.Clone(o.claims)
}

func (o *Owner) takenOver() error {
	if err := o.lost.Load(); err != nil {
		return *err
	}
	return nil
}

// lose records that another process's mark was found on a device, and makes every
// further call to any of the devices fail.
func (o *Owner) lose(path string, successor process) error {
	// To the pool the devices are out of reach, and not damaged.
	err := fault.Newf(errors.Join(device.ErrInUse, device.ErrUnreachable), "the pool was taken over by %v, whose mark is on %s", successor, path)
	o.mu.Lock()
	first := o.lost.CompareAndSwap(nil, &err)
	o.expiry.Store(nil)
	o.mu.Unlock()
	if first {
		o.logger.Error("the pool was taken over, so this process answers no more requests; stop it", "owner", successor.String(), "device", path)
		for _, c := range o.held() {
			c.Abort()
		}
	}
	return o.takenOver()
}
