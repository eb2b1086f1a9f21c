package device

// This file handles the time between two connections: what calls wait for, and for how long.
//
// A write or trim that got no answer may still be carried out, from a proxy's queue
// or the store's own, and would then destroy whatever was written there since. So
// after a connection has ended with such a request, no new one is used until the
// URI's quarantine has passed. Package owner does the same across openings.

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/awake"
	"dedupvol/internal/store/nbdclient"
)

const (
	// usualWait is how long a request may take before it counts as stalled.
	usualWait = time.Second

	firstRedialPause = 10 * time.Millisecond
	lastRedialPause  = 500 * time.Millisecond

	// cutOffLimit is how long our kernel may retransmit to a host that acknowledges
	// nothing. It is shorter than the time after which another host takes a pool
	// over, so that our requests cannot land on that host's data when the link heals.
	cutOffLimit = 10 * time.Second

	// How long a device may stall after LimitWaiting. One that is connected may
	// only be slow, in the middle of a large flush.
	stopWaitDisconnected = 5 * time.Second
	stopWaitConnected    = 30 * time.Second
)

// outage is the time since a connection ended. It is zero while there is one.
type outage struct {
	owed    time.Duration // how long the server had owed an answer by then
	since   *awake.Stopwatch
	cause   error // why the latest attempt to connect failed
	waitOut bool  // the store is back, and only the quarantine keeps it from being used
}

func (r *remote) Connected() bool { return r.current().Err() == nil }

func (r *remote) Quarantine() time.Duration { return r.current().Quarantine() }

func (r *remote) Stalled() time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.outage.since != nil {
		return r.outage.owed + r.outage.since.Elapsed()
	}
	if waiting := r.client.WaitingExceptForTrims(); waiting > usualWait {
		return waiting
	}
	return 0
}

func (r *remote) LimitWaiting() {
	go func() {
		for r.life.Err() == nil {
			if stalled := max(r.Stalled(), r.current().Waiting()); stalled > stopWaitConnected || stalled > stopWaitDisconnected && !r.Connected() {
				r.Abort()
			}
			time.Sleep(100 * time.Millisecond)
		}
	}()
}

// awaitConnection waits for a live connection. It fails once the call or the outage has
// lasted for the timeout, so late in an outage calls fail at once. If the store is back
// and only its quarantine is in the way, calls wait for that to end, whatever the timeout.
func (r *remote) awaitConnection(call *awake.Stopwatch) error {
	for r.life.Err() == nil {
		r.mu.Lock()
		client, replaced, waitOut := r.client, r.replaced, r.outage.waitOut
		r.mu.Unlock()
		left := r.timeout - max(call.Elapsed(), r.Stalled())
		switch {
		case client.Err() == nil:
			return nil
		case waitOut:
			left = lastRedialPause
		case left <= 0:
			return r.unreachable()
		}
		select {
		case <-replaced:
		case <-r.life.Done():
		case <-time.After(left):
		}
	}
	return context.Cause(r.life)
}

func (r *remote) unreachable() error {
	if err := context.Cause(r.life); err != nil {
		return err
	}
	return fault.Newf(ErrUnreachable, "%s is unreachable after %v: %w", r.uri, r.timeout, r.outageCause())
}

func (r *remote) outageCause() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return cmp.Or(r.outage.cause, r.client.Err(), errors.New("its connections keep breaking"))
}

// keepConnected replaces each connection that ends. It goes on past the
// timeout, so that a store which returns late is used again.
func (r *remote) keepConnected() {
	for {
		lost := r.current()
		select {
		case <-lost.Done():
		case <-r.life.Done():
		case <-time.After(time.Second):
			lost.DropIfCutOff(cutOffLimit)
			continue
		}
		if r.life.Err() != nil {
			return
		}
		// This waits for the requests on the old connection, and for a move to a
		// grown export. Afterwards unflushed has every write that was answered.
		r.callMu.Lock()
		moved := r.current() != lost
		r.callMu.Unlock()
		if !moved {
			r.reconnect(lost)
		}
	}
}

func (r *remote) reconnect(lost *nbdclient.Client) {
	r.noteEnd(lost)
	began := outage{owed: lost.Waiting(), since: awake.Start(), cause: lost.Err()}
	defer began.since.Stop()
	r.mu.Lock()
	r.outage = began
	r.mu.Unlock()
	r.log().Warn("lost the connection to a device; its requests wait", "device", r.uri, "timeout", r.timeout, "cause", lost.Err())
	var alarmed sync.Once
	alarm := func() {
		if r.Stalled() >= r.timeout && !r.isWaitingOut() {
			alarmed.Do(func() {
				r.log().Error("a device is unreachable; its requests fail until it is back", "device", r.uri, "cause", r.outageCause())
			})
		}
	}
	defer awake.AfterFunc(r.timeout-began.owed, alarm).Stop() // an attempt to connect may hang past it
	for pause := firstRedialPause; ; pause = min(2*pause, lastRedialPause) {
		select {
		case <-r.life.Done():
			return
		case <-time.After(pause):
		}
		err := r.redial(lost.Size())
		if err == nil {
			r.log().Info("connected again to a device", "device", r.uri, "after", (began.owed + began.since.Elapsed()).Round(time.Millisecond))
			return
		}
		r.mu.Lock()
		r.outage.cause, r.outage.waitOut = err, false
		r.mu.Unlock()
		alarm()
	}
}

func (r *remote) isWaitingOut() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.outage.waitOut
}

// noteEnd starts the quarantine if a connection that has ended calls for one.
func (r *remote) noteEnd(ended *nbdclient.Client) {
	if ended.AbandonedAChange() {
		r.quarantineEnd = time.Now().Add(ended.Quarantine())
	}
}

// awaitQuarantine holds a new connection back while an abandoned request may yet land.
func (r *remote) awaitQuarantine(client *nbdclient.Client, knownSize int64) error {
	left := time.Until(r.quarantineEnd)
	if left <= 0 {
		return nil
	}
	r.mu.Lock()
	r.outage.waitOut = true
	r.mu.Unlock()
	r.log().Warn("a device is back; waiting in case a write that it never answered still lands", "device", r.uri, "for", left.Round(time.Second))
	select {
	case <-time.After(left):
		return r.verify(client, knownSize) // another host may have taken the pool over meanwhile
	case <-client.Done():
		return client.Err()
	}
}
