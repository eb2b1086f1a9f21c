package jobs

import (
	"context"
	"slices"
	"sync/atomic"
	"time"
)

// Kind is what a job is listed as.
type Kind string

// Unlisted is the kind of work that is not shown.
const Unlisted Kind = ""

// Priority orders the jobs that wait for a step.
type Priority uint8

// The priorities.
const (
	Idle     Priority = iota // nobody waits for the job
	Ordinary                 // an operator waits for it, or a client soon would
	Urgent                   // a client waits for it
)

// Progress is told how far a job has come. It may be nil.
type Progress func(doneBytes, totalBytes int64)

// Job is one piece of long work. As a context, it ends when its caller's does
// or the scheduler is stopped. Its steps must not overlap or nest.
type Job struct {
	context.Context
	scheduler *Scheduler
	kind      Kind
	priority  Priority
	progress  Progress
	began     time.Time
	turn      chan struct{}
	end       func()

	done, total atomic.Int64
}

// Begin registers a job, which must be ended.
func (s *Scheduler) Begin(ctx context.Context, kind Kind, priority Priority, progress Progress) *Job {
	ctx, cancel := context.WithCancel(ctx)
	j := &Job{Context: ctx, scheduler: s, kind: kind, priority: priority, progress: progress, began: s.Now(), turn: make(chan struct{}, 1), end: cancel}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		cancel()
		return j
	}
	release := context.AfterFunc(s.ctx, cancel)
	s.group.Add(1)
	s.jobs = append(s.jobs, j)
	if priority == Urgent {
		s.urgent.Add(1)
	}
	j.end = func() {
		release()
		cancel()
		s.mu.Lock()
		defer s.mu.Unlock()
		s.jobs = slices.DeleteFunc(s.jobs, func(o *Job) bool { return o == j })
		if priority == Urgent {
			s.urgent.Add(-1)
		}
		s.group.Done()
	}
	return j
}

// End takes the job off the scheduler.
func (j *Job) End() { j.end() }

// BeginStep waits until no other job is in a step. Unless it fails, EndStep
// must follow.
func (j *Job) BeginStep() error {
	if err := j.Err(); err != nil {
		return err
	}
	s := j.scheduler
	s.mu.Lock()
	s.enqueue(j)
	s.mu.Unlock()
	select {
	case <-j.turn:
		s.options.Executor.Stepping(true)
		return nil
	case <-j.Done():
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if i := slices.Index(s.waiting, j); i >= 0 {
		s.waiting = slices.Delete(s.waiting, i, i+1)
	} else {
		<-j.turn
		s.stepping = false
		s.dispatch()
	}
	return j.Err()
}

// EndStep lets the next job step.
func (j *Job) EndStep() {
	s := j.scheduler
	s.options.Executor.Stepping(false)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stepping = false
	s.dispatch()
}

// Step runs work as one step.
func (j *Job) Step(work func() error) error {
	if err := j.BeginStep(); err != nil {
		return err
	}
	defer j.EndStep()
	return work()
}

// Contended reports whether another job waits for this one's step to end.
func (j *Job) Contended() bool {
	j.scheduler.mu.Lock()
	defer j.scheduler.mu.Unlock()
	return len(j.scheduler.waiting) > 0
}

// Expect adds to the bytes that the job has to go through.
func (j *Job) Expect(bytes int64) { j.total.Add(bytes) }

// Restart sets the bytes done and the total, for a job that continues earlier work.
func (j *Job) Restart(doneBytes, totalBytes int64) {
	j.done.Store(doneBytes)
	j.total.Store(totalBytes)
}

// Advance adds to the bytes that the job has gone through.
func (j *Job) Advance(bytes int64) {
	done := j.done.Add(bytes)
	if j.progress != nil {
		j.progress(done, max(done, j.total.Load()))
	}
}

// Complete reports the job's progress as finished.
func (j *Job) Complete() { j.Advance(max(0, j.total.Load()-j.done.Load())) }
