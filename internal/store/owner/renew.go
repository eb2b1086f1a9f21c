package owner

// This file is the owner's side: renew the mark, and at last release it.

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync/atomic"
	"time"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/awake"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/parallel"
)

// A page is one of the two places of a device's mark.
type page struct {
	off     int64
	written atomic.Uint64 // the counter of the last write that was answered
	missed  uint64        // the value of written when that write was last found missing; guarded by markMu
	former  []byte        // what the page would hold without the mark; guarded by the claim's formerMu
}

// failedRenewal is why and when a renewal failed.
type failedRenewal struct {
	err error
	at  time.Time
}

// read reads the claim's pages. It fails only if none can be read, or the device does
// not answer.
func (c *claim) read(from device.Reader) ([]reading, error) { return readPages(from, *c.pages.Load()) }

func readPages(from device.Reader, pages []*page) ([]reading, error) {
	readings := make([]reading, len(pages))
	// Side by side, so that a slow device is renewed within its lease.
	err := parallel.Goroutines{}.Each(len(pages), len(pages), func(i int) error {
		if readings[i] = readPage(from, pages[i].off); errors.Is(readings[i].err, device.ErrUnreachable) {
			return readings[i].err
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(readings, func(r reading) bool { return r.err == nil }) {
		return nil, readings[0].err
	}
	return readings, nil
}

// write puts our mark, with the next counter, on a page. Once the claim has started, the
// caller must hold markMu.
func (c *claim) write(p *page, s state) error {
	c.counter++
	m := c.mine
	m.state, m.counter = s, c.counter
	if err := c.view.WriteAt(m.encode(), p.off); err != nil {
		return err
	}
	p.written.Store(m.counter)
	return nil
}

// start adds the claim to its owner's and begins the renewals. The first lease runs from
// marked, the time just before the mark was written.
func (c *claim) start(marked time.Time) {
	c.extendLease(marked)
	c.stopped = make(chan struct{})
	if r, ok := c.Device.(device.Remote); ok {
		r.OnReconnect(c.owner.logger, c.checkConnection)
	}
	c.owner.mu.Lock()
	c.owner.claims = append(c.owner.claims, c)
	c.owner.mu.Unlock()
	go c.keepRenewing()
}

func (c *claim) extendLease(from time.Time) {
	expiry := from.Add(c.owner.lease)
	c.expiry.Store(&expiry)
}

func (c *claim) endLease() {
	c.owner.mu.Lock()
	defer c.owner.mu.Unlock()
	c.expiry.Store(nil)
	c.vouched.Store(nil)
	c.owner.expiry.Store(nil)
}

func (c *claim) keepRenewing() {
	defer close(c.stopped)
	for {
		select {
		case <-c.life.Done():
			return
		case <-c.renewNow:
		case <-time.After(c.owner.beat):
			if c.mayRest() {
				c.rested.Store(true)
				continue
			}
		}
		c.renewing.Store(awake.Start())
		if err := c.renew(); err != nil {
			c.failure.Store(&failedRenewal{fault.Newf(device.ErrUnreachable, "cannot tell whether this process still owns %s: %w", c.path, err), time.Now()})
		}
		renewal := c.renewing.Swap(nil)
		c.renewalTime.Store(int64(renewal.Elapsed()))
		renewal.Stop()
		c.rested.Store(false)
	}
}

func (c *claim) renewSoon() {
	select {
	case c.renewNow <- struct{}{}:
	default:
	}
}

// failureSince returns why the device was given up, or why a renewal that ended
// after some time failed.
func (c *claim) failureSince(t time.Time) error {
	if f := c.failure.Load(); f != nil && f.at.After(t) {
		return f.err
	}
	return c.usable()
}

func (c *claim) renew() error {
	c.markMu.Lock()
	defer c.markMu.Unlock()
	began := time.Now()
	err := c.advance()
	// A local file is protected by its lock, so its lease is extended even if the
	// mark cannot be read or written. Only a takeover or a close ends it.
	if err != nil && (!c.view.Local() || c.usable() != nil) {
		if errors.Is(err, errMarkGone) || errors.Is(err, errReverted) { // it is not the device that we wrote to
			c.endLease()
		}
		return err
	}
	c.extendLease(began)
	return nil
}

// advance checks that the mark is still ours, and writes it with the next counter. The
// caller holds markMu.
func (c *claim) advance() error {
	began, pages := time.Now(), *c.pages.Load()
	readings, err := c.check(c.view, pages)
	c.noteOverwrites(pages, readings)
	// An idle local disk is left to sleep.
	if err != nil || c.view.Local() && !c.wrote.Swap(false) {
		return err
	}
	// The pages take turns. One that cannot be read may lie past the end of a file
	// that was cut, and writing there would hide that.
	turn := int(c.counter % uint64(len(pages)))
	if readings[turn].err != nil {
		turn = (turn + 1) % len(pages)
	}
	wanted := c.wantedState()
	if err := c.write(pages[turn], wanted); err != nil {
		c.vouch(began, readings)
		return err
	}
	if c.mine.state = wanted; isAhead(c.expiry.Load()) {
		return nil
	}
	// The lease has run out, so an opener may have made its claim meanwhile.
	_, err = c.check(c.view, pages)
	return err
}

// vouch keeps a device readable that takes no writes, such as a full store that copies on
// write. readings were begun at that time, and show no other owner. A successor marks the
// device and then waits for longer than a beat, so it changes nothing within one.
func (c *claim) vouch(began time.Time, readings []checkedPage) {
	if !slices.ContainsFunc(readings, func(r checkedPage) bool { return r.err != nil }) {
		until := began.Add(c.owner.beat)
		c.vouched.Store(&until)
	}
}

// ownedUntil returns the time before which no other process can have changed the device.
func (c *claim) ownedUntil() *time.Time {
	if expiry := c.expiry.Load(); isAhead(expiry) {
		return expiry
	}
	return c.vouched.Load()
}

// release tells the next opener that it need not wait.
func (c *claim) release() error {
	for c.changing.Load() > 0 {
		time.Sleep(maxPollPause)
	}
	c.markMu.Lock()
	defer c.markMu.Unlock()
	pages := *c.pages.Load()
	readings, err := readPages(c.view, pages)
	if err != nil {
		return err
	}
	// The pages get their former bytes back if the device is in no pool, is a local file,
	// or was only read. But in a pool, a mark that replaced another owner's stays, as
	// released, so that the other owner still learns of the takeover.
	_, labelErr := label.Read(c.Device)
	restore := errors.Is(labelErr, label.ErrNone) || c.wasFree && (c.view.Local() || !c.wrote.Load())
	c.formerMu.Lock()
	defer c.formerMu.Unlock()
	for i, p := range pages {
		switch {
		case readings[i].nonce != c.mine.nonce:
		case restore && p.former != nil:
			err = errors.Join(err, c.view.WriteAt(p.former, p.off))
		default:
			err = errors.Join(err, c.write(p, released))
		}
	}
	return err
}

// stop ends the renewals and releases the mark. It waits only briefly for a
// device that does not answer: a mark left behind costs the next opener a wait
// at most.
func (c *claim) stop() (released bool) {
	skip := c.mine.nonce == 0 || c.usable() != nil
	if r, ok := c.Device.(device.Remote); ok && !r.Connected() {
		skip = true
	}
	c.end(fmt.Errorf("%s: %w", c.path, fs.ErrClosed))
	err := context.Canceled
	if !skip {
		outcome := make(chan error, 1)
		go func() {
			if c.stopped != nil {
				<-c.stopped
			}
			outcome <- c.release()
		}()
		// The rest of a renewal and the release take about three times as long as a renewal.
		needed := min(3*time.Duration(c.renewalTime.Load()), c.owner.lease)
		patience, cancel := awake.WithTimeout(context.Background(), c.owner.settle+needed)
		defer cancel()
		select {
		case err = <-outcome:
		case <-patience.Done():
		}
	}
	o := c.owner
	o.mu.Lock()
	defer o.mu.Unlock()
	o.claims = slices.DeleteFunc(o.claims, func(other *claim) bool { return other == c })
	o.expiry.Store(nil)
	return err == nil
}
