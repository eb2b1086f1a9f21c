package jobs

import (
	"time"

	"dedupvol/internal/store/parallel"
)

// Executor decides where and when a pool's work runs. The engine never asks which one it
// has: a server, a command without a server and the simulation differ only in this.
type Executor interface {
	parallel.Runner
	// Go begins work that nobody waits for.
	Go(work func())
	// Start reports whether it will run a task from now on, on every tick and when it is raised.
	Start(*Task) bool
	// Offer says that the caller could run a task now, and holds no lock that it needs.
	Offer(*Task)
	// Interleave marks a point in long work at which no lock is held that a read needs, or a
	// write that has room. Stepping marks the beginning and the end of a job's step.
	Interleave()
	Stepping(begins bool)
}

// Server gives each task a goroutine of its own.
type Server struct{ parallel.Goroutines }

// Go implements Executor.
func (Server) Go(work func()) { go work() }

// Start implements Executor.
func (Server) Start(t *Task) bool {
	return t.scheduler.Go(func() {
		ticker := time.NewTicker(Tick)
		defer ticker.Stop()
		for {
			select {
			case <-t.scheduler.ctx.Done():
				return
			case <-ticker.C:
				t.scheduler.report(t.Run(true))
			case <-t.raised:
				t.scheduler.report(t.Run(false))
			}
		}
	})
}

// Offer implements Executor. The task's own goroutine will run it.
func (Server) Offer(*Task) {}

// Interleave implements Executor.
func (Server) Interleave() {}

// Stepping implements Executor.
func (Server) Stepping(bool) {}

// Command is for a pool that is opened for one command. Nothing runs by itself: callers do
// the tasks that they need.
type Command struct{ Server }

// Start implements Executor.
func (Command) Start(*Task) bool { return false }

// Offer implements Executor.
func (Command) Offer(t *Task) { t.scheduler.report(t.RunIfRaised()) }
