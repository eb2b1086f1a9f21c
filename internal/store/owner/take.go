package owner

// This file is the opener's side: look, watch if need be, and claim.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"golang.org/x/sync/errgroup"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
)

// Member is a device, or why there is none.
type Member struct {
	Path   string
	Device device.Device
	Err    error
}

// Claim takes a pool's devices, all together, and puts a guarded device in the
// place of each. Closing that releases it. A device that has no label, or cannot
// be read or marked, is closed and gets an Err.
//
// If any has a live owner, the error matches device.ErrInUse. On an error all
// are closed.
func (o *Owner) Claim(ctx context.Context, members []Member) error {
	return o.take(ctx, members, forPool)
}

// ClaimNew is Claim for devices that are about to be formatted, whatever they
// hold. One that is closed without a label gets its former bytes back.
func (o *Owner) ClaimNew(ctx context.Context, members []Member) error {
	return o.take(ctx, members, forFormatting)
}

// CheckFree is Claim for a reader. It writes nothing and guards nothing.
func (o *Owner) CheckFree(ctx context.Context, members []Member) error {
	return o.take(ctx, members, forReading)
}

type purpose int

const (
	forPool purpose = iota
	forFormatting
	forReading
)

// A bid is one device on its way to being claimed.
type bid struct {
	*Member
	claim  *claim
	seen   []reading
	writes bool // the device is wanted for more than reading
	// presumedDead says that the last owner's mark stood still for the whole watch, so that
	// it is presumed dead but not proved so.
	presumedDead bool
}

func (o *Owner) take(ctx context.Context, members []Member, purpose purpose) error {
	bids := make([]*bid, len(members))
	for i := range members {
		bids[i] = &bid{Member: &members[i], writes: purpose != forReading}
	}
	steps := []func(context.Context, *bid) error{
		func(ctx context.Context, b *bid) error { return o.look(ctx, b, purpose) },
		func(_ context.Context, b *bid) error { return b.lookAgain() },
	}
	if purpose != forReading {
		steps = append(steps, func(ctx context.Context, b *bid) error { return b.mark(ctx) })
	}
	for _, step := range steps {
		if err := cmp.Or(o.takenOver(), runStep(ctx, bids, step)); err != nil {
			for _, b := range bids {
				b.drop(err)
			}
			return err
		}
	}
	for _, b := range bids {
		if b.Device == nil {
			continue
		}
		b.claim.view.DropCache() // the last owner may have written since the label was read
		if purpose == forReading {
			_ = b.claim.view.Close() // it has only been read
		} else {
			b.Device = b.claim
		}
	}
	return nil
}

// runStep runs a step on all devices at once. A live owner or an interruption
// ends it. Any other error only drops its own device.
func runStep(ctx context.Context, bids []*bid, step func(context.Context, *bid) error) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, b := range bids {
		if b.Device == nil {
			continue
		}
		group.Go(func() error {
			err := step(ctx, b)
			if errors.Is(err, device.ErrInUse) || err != nil && ctx.Err() != nil {
				return err
			}
			if err != nil {
				b.drop(err)
			}
			return nil
		})
	}
	return group.Wait()
}

func (b *bid) drop(cause error) {
	if b.Device == nil {
		return
	}
	if b.claim != nil {
		b.Device = b.claim
	}
	_ = b.Device.Close() // the cause says more
	b.Device, b.Err = nil, cause
}

// look reads a device's marks, and returns nil once it is free to be claimed. If it has
// an owner, that may take as long as the watch and the quarantine.
func (o *Owner) look(ctx context.Context, b *bid, purpose purpose) (err error) {
	if b.claim, err = o.newClaim(*b.Member, purpose); err != nil {
		return err
	}
	// Our own quarantine holds whatever the mark says, since the late write may be the mark.
	left, _ := o.quarantineLeft(func(a abandonment) bool { return a.path == b.Path })
	if err := b.awaitQuarantine(ctx, left); err != nil {
		return err
	}
	if b.seen, err = b.claim.read(b.claim.view); err != nil {
		return err
	}
	holder := newest(b.seen)
	// A mark that relied on a local file's lock is void, since we hold that lock now.
	if holder.state == released || holder.state == locked && b.claim.view.Local() {
		return nil
	}
	if left, wasOurs := o.quarantineLeft(func(a abandonment) bool { return a.nonce == holder.nonce }); wasOurs {
		return cmp.Or(b.awaitQuarantine(ctx, left), b.readAnew()) // it may have had another path
	}
	return o.watchHolder(ctx, b, holder)
}

func (o *Owner) newClaim(m Member, purpose purpose) (*claim, error) {
	size, err := m.Device.Size()
	if err != nil {
		return nil, err
	}
	labelledSize := size
	if purpose != forFormatting {
		l, err := label.Read(m.Device)
		if err != nil {
			return nil, err
		}
		labelledSize = l.SizeBytes
	} else if size < 2*label.AreaBytes {
		return nil, fault.Newf(fault.ErrInvalid, "%s is too small for a device: it has %v", m.Path, fault.Size(size))
	}
	view, err := device.OpenView(m.Device)
	if err != nil {
		return nil, err
	}
	c := &claim{Device: m.Device, owner: o, path: m.Path, view: view, renewNow: make(chan struct{}, 1)}
	c.life, c.end = context.WithCancelCause(context.Background())
	c.size.Store(size)
	pages := []*page{{off: frontPage}}
	// After a crash in a resize, the label's last area may lie among data. One
	// that is at the device's real end cannot.
	if backPage(labelledSize) == backPage(size) {
		pages = append(pages, &page{off: backPage(size)})
	}
	c.pages.Store(&pages)
	return c, nil
}

// watchHolder returns nil if the holder is dead or has let its lease run out, and its
// last writes can no longer land.
func (o *Owner) watchHolder(ctx context.Context, b *bid, holder mark) error {
	var quarantine time.Duration
	if b.writes {
		quarantine = max(holder.quarantine, b.claim.quarantine())
	}
	// The counter of an idle pool may stand still, but on this host its owner can be seen.
	canSee := (holder.state == locked || holder.state == resting) && holder.process.isVisibleTo(o.self)
	announced := false
	for began := time.Now(); !holder.process.isDead(o.self); {
		waited := time.Since(began)
		if err := b.lookAgain(); err != nil {
			return err
		}
		switch {
		case newest(b.seen).state == released:
			return nil
		case waited > o.watch+quarantine:
			b.presumedDead = true
			return nil
		case waited < o.beat/2: // a process that was killed takes a moment to end
		case canSee:
			return b.refuse(holder)
		case !announced:
			announced = true
			o.logger.Warn("waiting to see whether a device's last owner still runs", "device", b.Path, "owner", holder.process.String(), "at_most", o.watch+quarantine+o.settle)
		}
		if err := sleep(ctx, o.beat/20); err != nil {
			return fmt.Errorf("waiting to see whether %v still has %s: %w", holder.process, b.Path, err)
		}
	}
	if err := b.awaitQuarantine(ctx, quarantine); err != nil {
		return err
	}
	return b.readAnew() // its last renewal may have landed since
}

func (b *bid) awaitQuarantine(ctx context.Context, left time.Duration) error {
	if left <= 0 {
		return nil
	}
	b.claim.owner.logger.Warn("a device was not closed cleanly; waiting in case a write that it never answered still lands",
		"device", b.Path, "for", left.Round(time.Second))
	if err := sleep(ctx, left); err != nil {
		return fmt.Errorf("waiting for late writes to %s: %w", b.Path, err)
	}
	return nil
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}

// readAnew reads the marks again. It accepts a renewal by the owner that was seen
// before, and refuses the device if another process has claimed it since.
func (b *bid) readAnew() error {
	now, err := b.claim.read(b.claim.view)
	if err != nil {
		return err
	}
	if holder := newest(now); holder.nonce != newest(b.seen).nonce && holder.state != released {
		return b.refuse(holder)
	}
	b.seen = now
	return nil
}

// lookAgain reads the marks again, and refuses the device if one has changed, unless the
// change is a release.
func (b *bid) lookAgain() error {
	before := b.seen
	if err := b.readAnew(); err != nil {
		return err
	}
	for i, now := range b.seen {
		if holder := newest(b.seen); holder.state != released && now.err == nil && now.mark != before[i].mark {
			return b.refuse(holder)
		}
	}
	return nil
}

func (b *bid) refuse(holder mark) error {
	if holder.process == b.claim.owner.self {
		return fault.Newf(device.ErrInUse, "%s is in use by this very process, so the same device was given twice", b.Path)
	}
	return fault.Newf(device.ErrInUse, "%s is in use by %v: stop that process first", b.Path, holder.process)
}

// mark writes the claim. With two pages this is Lamport's fast mutual
// exclusion: write one, find the other untouched, write that, and find the first
// still ours. Of two openers at most one gets through, whatever their timing.
func (b *bid) mark(ctx context.Context) error {
	c, o, before := b.claim, b.claim.owner, newest(b.seen)
	c.mine = mark{state: c.wantedState(), generation: before.generation + 1, nonce: rand.Uint64() | 1, process: o.self, quarantine: c.quarantine()}
	c.wasFree = before.state == released
	began, marked := time.Now(), 0
	var failure error
	for i, p := range *c.pages.Load() {
		p.former = b.seen[i].raw
		if err := c.write(p, c.mine.state); err != nil {
			failure = err
		} else {
			marked++
		}
		if err := b.checkUncontested(); err != nil {
			return err
		}
	}
	// A local file is protected by its lock, so it may open unmarked, as when its file system is full.
	if marked == 0 && !c.view.Local() {
		return fmt.Errorf("marking it as in use: %w", failure)
	}
	var wait time.Duration
	if b.presumedDead {
		wait = o.settle // an owner that was only slow finds our mark meanwhile
	} else if marked < 2 && !c.view.Local() {
		wait = o.beat / 10
	}
	if wait > 0 {
		if err := cmp.Or(sleep(ctx, wait), b.checkUncontested()); err != nil {
			return err
		}
	}
	c.start(began)
	return nil
}

// checkUncontested refuses the device unless each page holds our mark, or still holds
// what it did before we wrote.
func (b *bid) checkUncontested() error {
	now, err := b.claim.read(b.claim.view)
	for i, r := range now {
		if r.err == nil && r.nonce != b.claim.mine.nonce && r.mark != b.seen[i].mark {
			return b.refuse(r.mark)
		}
	}
	return err
}
