package pool

import (
	"context"
	"slices"

	"dedupvol/dedup"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/parallel"
)

// simExecutor runs all of the pool's work on the simulation's goroutine. Where a server's
// goroutines could run early or late, the seed decides.
type simExecutor struct {
	parallel.InTurn
	sim *sim
}

func (simExecutor) Go(work func()) { work() }

func (e simExecutor) Start(t *jobs.Task) bool {
	if e.sim.serving && !slices.Contains(e.sim.tasks, t) {
		e.sim.tasks = append(e.sim.tasks, t)
	}
	return e.sim.serving
}

func (e simExecutor) Offer(t *jobs.Task) {
	if !e.sim.serving || e.sim.chance(2) {
		jobs.Command{}.Offer(t)
	}
}

func (e simExecutor) Interleave()          { e.sim.interleave() }
func (e simExecutor) Stepping(begins bool) { e.sim.stepping(begins) }

// runTasks gives some of a server's tasks their turn, between two steps of the simulation.
func (s *sim) runTasks() {
	for _, t := range s.tasks {
		ticked := s.chance(40)
		if s.stopped() || !ticked && s.chance(2) {
			continue
		}
		before := s.machine.Operations()
		s.maintaining = !s.calm && s.chance(2)
		var err error
		if ticked {
			s.stats.ticks++
			s.machine.Sleep(context.Background(), jobs.Tick<<s.random.IntN(8))
			err = t.Run(true)
		} else {
			err = t.RunIfRaised()
		}
		if s.machine.Operations() != before {
			s.logf("that was the task of %s", t.Name)
			s.protected = s.protected && s.canLoseADevice()
			// A moved block's tombstone also takes out the hints that collide with it, and a
			// write that shared a new copy keeps it though a crash undoes the move.
			s.duplicates = s.duplicates || s.options.PrefixBits < dedup.PrefixBits || s.maintaining && s.machine.Down()
		}
		s.maintaining = false
		s.succeeded(err, ErrNoSpace)
	}
}
