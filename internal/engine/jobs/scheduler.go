// Package jobs schedules all of a pool's long work: what an operator asks for,
// what the pool does by itself, and what a writer needs in order to go on.
//
// Invariants:
//   - Work that moves blocks or changes the layout is done in steps, and one
//     step runs at a time.
//   - Between two steps, the waiting job of the highest priority goes next.
//   - A job that waits for a step, or rests, returns as soon as it is cancelled.
package jobs

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// Tick is how often repeating work looks whether it is due. A pool that had no
// request for a whole tick counts as idle.
const Tick = time.Second

// Options say how a Scheduler runs.
type Options struct {
	Logger *slog.Logger
	// Background lets work run on goroutines of its own. Without it, nothing starts by
	// itself and no job rests: each caller does the work that it needs.
	Background bool
	// Interleave, if set, is called in the middle of long work, so that a simulation can
	// read and write there. No lock is held that a read needs, or a write that has room.
	// Setting it makes all work sequential.
	Interleave func()
	// Stepping, if set, is told when a step begins and ends.
	Stepping func(begins bool)
}

// Scheduler is safe for concurrent use.
type Scheduler struct {
	options Options
	ctx     context.Context
	cancel  context.CancelFunc
	group   sync.WaitGroup

	mu       sync.Mutex
	jobs     []*Job
	stepping bool
	waiting  []*Job // by priority, and then by arrival

	requests atomic.Uint64
	// requestsBefore is that count at the tick before the last.
	requestsBefore atomic.Uint64
	urgent         atomic.Int32 // how many jobs are Urgent
	warnings       rate.Sometimes
}

// New returns a Scheduler, which must be stopped.
func New(o Options) *Scheduler {
	s := &Scheduler{options: o, warnings: rate.Sometimes{Interval: 10 * time.Second}}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	if o.Background {
		var seen uint64
		s.Repeat(nil, func(context.Context, bool) error {
			s.requestsBefore.Store(seen)
			seen = s.requests.Load()
			return nil
		})
	}
	return s
}

// Context ends when the scheduler is stopped.
func (s *Scheduler) Context() context.Context { return s.ctx }

// Background reports whether work may run beside the callers.
func (s *Scheduler) Background() bool { return s.options.Background }

// Sequential reports whether all work must stay on its caller's goroutine.
func (s *Scheduler) Sequential() bool { return s.options.Interleave != nil }

// Interleave lets a simulation act at this point.
func (s *Scheduler) Interleave() {
	if s.options.Interleave != nil {
		s.options.Interleave()
	}
}

// Together runs some functions concurrently, waits for all, and returns the first error.
func (s *Scheduler) Together(work ...func() error) error {
	errs := make([]error, len(work))
	var group sync.WaitGroup
	for i, piece := range work {
		if s.Sequential() || i == len(work)-1 {
			errs[i] = piece()
		} else {
			group.Go(func() { errs[i] = piece() })
		}
	}
	group.Wait()
	return cmp.Or(errs...)
}

// NoteRequest tells the scheduler that a client is active.
func (s *Scheduler) NoteRequest() { s.requests.Add(1) }

// Busy reports whether clients made requests during the last tick, or since.
func (s *Scheduler) Busy() bool {
	return s.options.Background && s.requests.Load() != s.requestsBefore.Load()
}

// WarnRarely logs a warning, unless it has logged any in the last ten seconds.
func (s *Scheduler) WarnRarely(what string, cause error) {
	s.warnings.Do(func() { s.options.Logger.Warn(what, "cause", cause) })
}

// Signal starts repeating work ahead of its next tick.
type Signal chan struct{}

// NewSignal returns a Signal that has not been raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise asks for the work to run now. It never blocks, and several calls may count as
// one.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Repeat calls work on every tick and whenever signal is raised, until the
// scheduler is stopped.
func (s *Scheduler) Repeat(signal Signal, work func(ctx context.Context, ticked bool) error) {
	s.Go(func() {
		ticker := time.NewTicker(Tick)
		defer ticker.Stop()
		for {
			ticked := false
			select {
			case <-s.ctx.Done():
				return
			case <-ticker.C:
				ticked = true
			case <-signal:
			}
			if err := work(s.ctx, ticked); err != nil && s.ctx.Err() == nil {
				s.WarnRarely("background work failed", err)
			}
		}
	})
}

// Go runs work on a goroutine that Stop waits for. If the scheduler has been stopped, it
// runs nothing and reports false.
func (s *Scheduler) Go(work func()) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return false
	}
	s.group.Go(work)
	return true
}

// Status is a job as an operator sees it.
type Status struct {
	Kind       string `json:"kind"`
	DoneBytes  int64  `json:"done_bytes"`
	TotalBytes int64  `json:"total_bytes"`
}

// List returns the running jobs, except the Unlisted ones.
func (s *Scheduler) List() []Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	list := []Status{}
	for _, j := range s.jobs {
		if j.kind != Unlisted {
			list = append(list, Status{string(j.kind), j.done.Load(), max(j.done.Load(), j.total.Load())})
		}
	}
	return list
}

// Stop cancels all work and waits for it. It reports whether this was the first call.
func (s *Scheduler) Stop() bool {
	s.mu.Lock()
	first := s.ctx.Err() == nil
	s.cancel()
	s.mu.Unlock()
	s.group.Wait()
	return first
}

// enqueue queues j for a step, behind all jobs of its priority or higher. The caller
// holds mu.
func (s *Scheduler) enqueue(j *Job) {
	i := slices.IndexFunc(s.waiting, func(o *Job) bool { return o.priority < j.priority })
	if i < 0 {
		i = len(s.waiting)
	}
	s.waiting = slices.Insert(s.waiting, i, j)
	s.dispatch()
}

// dispatch lets the first waiting job begin its step, unless another job is in one. The
// caller holds mu.
func (s *Scheduler) dispatch() {
	if !s.stepping && len(s.waiting) > 0 {
		s.waiting[0].turn <- struct{}{}
		s.stepping, s.waiting = true, s.waiting[1:]
	}
}
