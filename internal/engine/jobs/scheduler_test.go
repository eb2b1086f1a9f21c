package jobs

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"dedupvol/internal/store/clock"
)

// withScheduler runs a test on a simulated clock. A goroutine that is left
// waiting fails it.
func withScheduler(t *testing.T, o Options, test func(*testing.T, *Scheduler)) {
	synctest.Test(t, func(t *testing.T) {
		o.Executor, o.Clock, o.Writable = cmp.Or[Executor](o.Executor, Server{}), clock.System{}, func() bool { return true }
		s := New(o)
		test(t, s)
		s.Stop()
	})
}

// holdStep begins a step, and returns what ends it and its job.
func holdStep(t *testing.T, s *Scheduler) (holder *Job, release func()) {
	holder = s.Begin(t.Context(), Unlisted, Idle, nil)
	if err := holder.BeginStep(); err != nil {
		t.Fatal(err)
	}
	return holder, func() { holder.EndStep(); holder.End() }
}

func TestStepsGoByPriorityAndThenByArrival(t *testing.T) {
	for seed := range uint64(20) {
		withScheduler(t, Options{}, func(t *testing.T, s *Scheduler) {
			random := rand.New(rand.NewPCG(seed, 0))
			holder, release := holdStep(t, s)
			if holder.Contended() {
				t.Error("a lone job is contended")
			}
			var got, want []int
			priorities := make([]Priority, 12)
			for i := range priorities {
				priorities[i], want = Priority(random.IntN(3)), append(want, i)
				job := s.Begin(t.Context(), Unlisted, priorities[i], nil)
				go func() {
					defer job.End()
					_ = job.Step(func() error { got = append(got, i); return nil }) // a failure shows in got
				}()
				synctest.Wait()
			}
			if len(got) > 0 || !holder.Contended() {
				t.Errorf("during a step, %v stepped; contended: %v", got, holder.Contended())
			}
			release()
			synctest.Wait()
			slices.SortStableFunc(want, func(a, b int) int { return cmp.Compare(priorities[b], priorities[a]) })
			if !slices.Equal(got, want) {
				t.Errorf("seed %d: order %v, want %v", seed, got, want)
			}
		})
	}
}

func TestStepsNeverOverlapWhileJobsAreCancelled(t *testing.T) {
	for seed := range uint64(50) {
		withScheduler(t, Options{}, func(t *testing.T, s *Scheduler) {
			random := rand.New(rand.NewPCG(seed, 0))
			var inside atomic.Int32
			step := func() error {
				defer inside.Add(-1)
				if inside.Add(1) != 1 {
					t.Errorf("seed %d: two steps at once", seed)
				}
				time.Sleep(time.Millisecond)
				return nil
			}
			var group sync.WaitGroup
			for range 20 {
				// Each deadline falls on the very instant at which some step ends.
				ctx, cancel := context.WithTimeout(t.Context(), time.Duration(random.IntN(20))*time.Millisecond)
				job := s.Begin(ctx, Unlisted, Priority(random.IntN(3)), nil)
				group.Go(func() {
					defer cancel()
					defer job.End()
					for err := error(nil); err == nil; {
						err = job.Step(step)
					}
				})
			}
			group.Wait()
			_, release := holdStep(t, s) // waits for ever if a cancelled job kept the turn
			release()
		})
	}
}

func TestAJobThatIsCancelledAsItsTurnComesPassesItOn(t *testing.T) {
	withScheduler(t, Options{}, func(t *testing.T, s *Scheduler) {
		for range 100 {
			_, release := holdStep(t, s) // waits for ever if the last job kept the turn
			ctx, cancel := context.WithCancel(t.Context())
			job := s.Begin(ctx, Unlisted, Ordinary, nil)
			go func() {
				defer job.End()
				if job.Step(func() error { return nil }) == nil {
					t.Error("a job stepped that was cancelled while it waited")
				}
			}()
			synctest.Wait()
			cancel()
			release()
		}
	})
}

func TestStopWaitsForJobsAndRefusesNewOnes(t *testing.T) {
	withScheduler(t, Options{}, func(t *testing.T, s *Scheduler) {
		job := s.Begin(t.Context(), "gc", Ordinary, nil)
		var ended atomic.Bool
		go func() {
			<-job.Done()
			time.Sleep(time.Minute)
			ended.Store(true)
			job.End()
		}()
		if first, second := s.Stop(), s.Stop(); !first || second || !ended.Load() {
			t.Errorf("Stop gave %v and %v; the job had ended: %v", first, second, ended.Load())
		}
		late := s.Begin(t.Context(), "gc", Ordinary, nil)
		defer late.End()
		if late.BeginStep() == nil || s.Go(func() {}) || len(s.List()) > 0 {
			t.Error("a stopped scheduler takes work")
		}
	})
}

func TestATaskRunsOnTicksAndWhenRaisedAndWarnsRarely(t *testing.T) {
	var log strings.Builder
	withScheduler(t, Options{Logger: slog.New(slog.NewTextHandler(&log, nil))}, func(t *testing.T, s *Scheduler) {
		var calls []bool
		task := s.NewTask("trying", func(_ context.Context, ticked bool) error {
			calls = append(calls, ticked)
			return errors.New("out of luck")
		})
		task.Raise()
		task.Raise()
		task.Start()
		time.Sleep(2*Tick + Tick/2)
		if s.Stop(); !slices.Equal(calls, []bool{false, true, true}) || strings.Count(log.String(), "out of luck") != 1 {
			t.Errorf("calls %v; log %q", calls, log.String())
		}
	})
}

func TestBusyLastsForOneTick(t *testing.T) {
	withScheduler(t, Options{}, func(t *testing.T, s *Scheduler) {
		time.Sleep(Tick / 2)
		s.NoteRequest()
		for tick, want := range []bool{true, false} {
			if time.Sleep(Tick); s.Busy() != want {
				t.Errorf("after tick %d, busy is %v", tick+1, s.Busy())
			}
		}
	})
}

func TestACommandRunsOnlyTheRaisedTasksThatItIsOffered(t *testing.T) {
	withScheduler(t, Options{Executor: Command{}}, func(t *testing.T, s *Scheduler) {
		runs := 0
		task := s.NewTask("counting", func(context.Context, bool) error { runs++; return nil })
		task.Start()
		task.Offer()
		task.Raise()
		if time.Sleep(3 * Tick); runs != 0 || task.Started() {
			t.Errorf("it ran %d times by itself", runs)
		}
		task.Offer()
		if task.Offer(); runs != 1 {
			t.Errorf("it ran %d times for one raise", runs)
		}
	})
}
