// Package awake measures the time in which this process was running. Use it for
// every limit on how long a device or a peer may take. While we are stopped by
// SIGSTOP, a debugger or a frozen cgroup, their answers wait unread in the
// kernel, and an ordinary timer would blame them as soon as we continue.
//
// The kernel does not tell a process how long it was stopped. So a Stopwatch
// wakes at short intervals, and discounts an interval that took far too long. A
// pause of any length adds at most 200 ms.
//
// Do not use it for a lease, or any other time that others count too.
package awake

import (
	"context"
	"math"
	"sync"
	"time"
)

// longestStep is the usual interval between a Stopwatch's wakings.
const longestStep = 100 * time.Millisecond

// Stopwatch counts running time. It holds a timer until it is stopped or has
// reached its limit. Its methods may be called concurrently.
type Stopwatch struct {
	step, limit time.Duration
	atLimit     func()

	mu      sync.Mutex
	timer   *time.Timer
	woke    time.Time
	counted time.Duration // up to woke
	stopped bool
}

// Start returns a running Stopwatch, which the caller must stop.
func Start() *Stopwatch { return AfterFunc(math.MaxInt64, func() {}) }

// AfterFunc returns a Stopwatch that stops at limit, and then calls f in a
// goroutine of its own.
func AfterFunc(limit time.Duration, f func()) *Stopwatch {
	// Even a short limit takes several steps, so that one pause cannot use it up.
	s := &Stopwatch{step: min(max(limit/8, time.Millisecond), longestStep), limit: limit, atLimit: f}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.woke, s.timer = time.Now(), time.AfterFunc(min(s.step, limit), s.wake)
	return s
}

// WithTimeout is context.WithTimeout in running time. At the limit the context's
// Err is context.Canceled, and its Cause is context.DeadlineExceeded.
func WithTimeout(parent context.Context, limit time.Duration) (context.Context, context.CancelFunc) {
	return WithTimeoutCause(parent, limit, context.DeadlineExceeded)
}

// WithTimeoutCause is WithTimeout with the caller's own cause.
func WithTimeoutCause(parent context.Context, limit time.Duration, cause error) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(parent)
	watch := AfterFunc(limit, func() { cancel(cause) })
	return ctx, func() {
		watch.Stop()
		cancel(nil)
	}
}

// Elapsed returns the running time from the start until now, or until the stop.
func (s *Stopwatch) Elapsed() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.elapsedAt(time.Now())
}

// Stop ends the counting, and returns what Elapsed will from now on.
func (s *Stopwatch) Stop() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.counted, s.stopped = s.elapsedAt(time.Now()), true
	s.timer.Stop()
	return s.counted
}

func (s *Stopwatch) elapsedAt(now time.Time) time.Duration {
	if s.stopped {
		return s.counted
	}
	return s.counted + min(now.Sub(s.woke), 2*s.step)
}

func (s *Stopwatch) wake() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped {
		return
	}
	now := time.Now()
	s.counted, s.woke = s.elapsedAt(now), now
	if s.stopped = s.counted >= s.limit; s.stopped {
		go s.atLimit()
	} else {
		s.timer.Reset(min(s.step, s.limit-s.counted))
	}
}
