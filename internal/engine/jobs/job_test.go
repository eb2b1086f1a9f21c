package jobs

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"
)

func TestEveryWaitEndsWithItsJob(t *testing.T) {
	for name, wait := range map[string]func(*Job) error{
		"step":     (*Job).BeginStep,
		"sleep":    func(j *Job) error { return j.Sleep(time.Hour) },
		"throttle": func(j *Job) error { return j.Throttle(1<<30, 1) },
	} {
		withScheduler(t, Options{}, func(t *testing.T, s *Scheduler) {
			holder, release := holdStep(t, s)
			defer release()
			ctx, cancel := context.WithCancel(t.Context())
			job, start := s.Begin(ctx, "gc", Ordinary, nil), time.Now()
			defer job.End()
			time.AfterFunc(time.Second, cancel)
			if err := wait(job); !errors.Is(err, context.Canceled) || time.Since(start) != time.Second || holder.Contended() {
				t.Errorf("%s: %v after %v; still queued: %v", name, err, time.Since(start), holder.Contended())
			}
		})
	}
}

func TestThrottleCountsFromTheJobsBeginning(t *testing.T) {
	withScheduler(t, Options{}, func(t *testing.T, s *Scheduler) {
		job, start := s.Begin(t.Context(), "scrub", Ordinary, nil), time.Now()
		defer job.End()
		for _, c := range []struct {
			bytes, rateBytes int64
			until            time.Duration
		}{{1000, 0, 0}, {1000, 500, 2 * time.Second}, {500, 500, 2 * time.Second}, {1 << 50, 1 << 48, 4 * time.Second}} {
			if err := job.Throttle(c.bytes, c.rateBytes); err != nil || time.Since(start) != c.until {
				t.Errorf("%+v: %v at %v", c, err, time.Since(start))
			}
		}
	})
}

func TestProgressIsListedAndNeverPassesItsTotal(t *testing.T) {
	withScheduler(t, Options{}, func(t *testing.T, s *Scheduler) {
		var told [][2]int64
		job := s.Begin(t.Context(), "gc", Ordinary, func(done, total int64) { told = append(told, [2]int64{done, total}) })
		hidden := s.Begin(t.Context(), Unlisted, Idle, nil)
		defer hidden.End()
		job.Expect(60)
		job.Expect(40)
		job.Advance(30)
		if got := s.List(); !slices.Equal(got, []Status{{"gc", 30, 100}}) {
			t.Errorf("listed: %v", got)
		}
		job.Advance(90)
		job.Restart(5, 50)
		job.Complete()
		if job.End(); !slices.Equal(told, [][2]int64{{30, 100}, {120, 120}, {50, 50}}) || len(s.List()) > 0 {
			t.Errorf("told %v; listed at the end: %v", told, s.List())
		}
	})
}

func TestAPacerRestsOnlyForClientsWhoHaveSpace(t *testing.T) {
	for name, c := range map[string]struct {
		background, request bool
		other               Priority
		work, rest          time.Duration
	}{
		"no request":      {true, false, Ordinary, time.Millisecond, 0},
		"a request":       {true, true, Ordinary, time.Millisecond, yieldFactor * time.Millisecond},
		"long work":       {true, true, Ordinary, time.Minute, yieldFactor * maxRest},
		"a starving one":  {true, true, Urgent, time.Millisecond, 0},
		"no other client": {false, true, Ordinary, time.Millisecond, 0},
	} {
		withScheduler(t, Options{Executor: map[bool]Executor{true: Server{}, false: Command{}}[c.background]}, func(t *testing.T, s *Scheduler) {
			job, other := s.Begin(t.Context(), "gc", Ordinary, nil), s.Begin(t.Context(), Unlisted, c.other, nil)
			defer job.End()
			defer other.End()
			pace := job.Pacer()
			if time.Sleep(c.work); c.request {
				s.NoteRequest()
			}
			start := time.Now()
			if pace(); time.Since(start) != c.rest {
				t.Errorf("%s: rested %v, want %v", name, time.Since(start), c.rest)
			}
		})
	}
}
