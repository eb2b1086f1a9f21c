package jobs

import (
	"context"
	"fmt"
	"sync/atomic"
)

// Work is what a Task does each time. ticked is false if it runs because it was raised.
type Work func(ctx context.Context, ticked bool) error

// Task is background work. Once started, it runs on every tick and whenever it is raised,
// until the scheduler is stopped.
type Task struct {
	// Name says what it does, in the log.
	Name string

	scheduler *Scheduler
	work      Work
	raised    chan struct{}
	started   atomic.Bool
}

// NewWatch returns a task that has not been started, and that runs in a read-only pool too.
func (s *Scheduler) NewWatch(name string, work Work) *Task {
	return &Task{Name: name, scheduler: s, work: work, raised: make(chan struct{}, 1)}
}

// NewTask is NewWatch for work that needs a writable pool.
func (s *Scheduler) NewTask(name string, work Work) *Task {
	return s.NewWatch(name, func(ctx context.Context, ticked bool) error {
		if !s.options.Writable() {
			return nil
		}
		return work(ctx, ticked)
	})
}

// Start hands the task to the executor. Each further call lets one more run of it overlap.
func (t *Task) Start() { t.started.Store(t.scheduler.options.Executor.Start(t)) }

// Started reports whether the task runs by itself.
func (t *Task) Started() bool { return t.started.Load() }

// Raise asks for the task to run now. It never blocks, and several calls may count as one.
func (t *Task) Raise() {
	select {
	case t.raised <- struct{}{}:
	default:
	}
}

// Offer lets the executor run the task on the caller's goroutine, if it has been raised.
// The caller must hold no lock that the task needs.
func (t *Task) Offer() { t.scheduler.options.Executor.Offer(t) }

// Run does the work once. It is for executors.
func (t *Task) Run(ticked bool) error {
	if err := t.work(t.scheduler.ctx, ticked); err != nil {
		return fmt.Errorf("%s: %w", t.Name, err)
	}
	return nil
}

// RunIfRaised is Run, if the task has been raised since it last ran.
func (t *Task) RunIfRaised() error {
	select {
	case <-t.raised:
		return t.Run(false)
	default:
		return nil
	}
}

func (s *Scheduler) report(err error) {
	if err != nil && s.ctx.Err() == nil {
		s.WarnRarely("background work failed", err)
	}
}
