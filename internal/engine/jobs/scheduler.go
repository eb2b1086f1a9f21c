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
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"dedupvol/internal/store/clock"

	"golang.org/x/time/rate"
)

// Tick is how often repeating work looks whether it is due. A pool that had no
// request for a whole tick counts as idle.
const Tick = time.Second

// Options say how a Scheduler runs. All must be set.
type Options struct {
	Logger   *slog.Logger
	Executor Executor
	Clock    clock.Clock
	// Writable reports whether the pool can be changed.
	Writable func() bool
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
	ticker         *Task
	urgent         atomic.Int32 // how many jobs are Urgent
	warnings       rate.Sometimes
}

// New returns a Scheduler, which must be stopped.
func New(o Options) *Scheduler {
	s := &Scheduler{options: o, warnings: rate.Sometimes{Interval: 10 * time.Second}}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	var seen uint64
	s.ticker = s.NewWatch("noting idleness", func(context.Context, bool) error {
		s.requestsBefore.Store(seen)
		seen = s.requests.Load()
		return nil
	})
	s.ticker.Start()
	return s
}

// Context ends when the scheduler is stopped.
func (s *Scheduler) Context() context.Context { return s.ctx }

// Now returns the time on the pool's clock.
func (s *Scheduler) Now() time.Time { return s.options.Clock.Now() }

// Since returns how much time has passed on the pool's clock.
func (s *Scheduler) Since(t time.Time) time.Duration { return s.Now().Sub(t) }

// Sleep waits, unless the scheduler is stopped first.
func (s *Scheduler) Sleep(d time.Duration) { s.options.Clock.Sleep(s.ctx, d) }

// Interleave is the Executor's.
func (s *Scheduler) Interleave() { s.options.Executor.Interleave() }

// Each is the Executor's.
func (s *Scheduler) Each(n, limit int, do func(i int) error) error {
	return s.options.Executor.Each(n, limit, do)
}

// Together runs some functions side by side, waits for all, and returns the first error.
func (s *Scheduler) Together(work ...func() error) error {
	return s.Each(len(work), len(work), func(i int) error { return work[i]() })
}

// Go begins work that Stop waits for. If the scheduler has been stopped, it runs nothing
// and reports false.
func (s *Scheduler) Go(work func()) bool {
	s.mu.Lock()
	running := s.ctx.Err() == nil
	if running {
		s.group.Add(1)
	}
	if s.mu.Unlock(); running {
		s.options.Executor.Go(func() {
			defer s.group.Done()
			work()
		})
	}
	return running
}

// Busy reports whether clients made requests during the last tick, or since. A pool whose
// executor has no ticks has no clients to give way to.
func (s *Scheduler) Busy() bool {
	return s.ticker.Started() && s.requests.Load() != s.requestsBefore.Load()
}

// NoteRequest tells the scheduler that a client is active.
func (s *Scheduler) NoteRequest() { s.requests.Add(1) }

// WarnRarely logs a warning, unless it has logged any in the last ten seconds.
func (s *Scheduler) WarnRarely(what string, cause error) {
	s.warnings.Do(func() { s.options.Logger.Warn(what, "cause", cause) })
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
