package awake

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"strconv"
	"testing"
	"testing/synctest"
	"time"
)

func TestWithoutAPauseItIsAnOrdinaryClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, limit := range []time.Duration{0, time.Microsecond, 30 * time.Millisecond, 1234 * time.Millisecond, time.Minute} {
			began, watch := time.Now(), Start()
			stopped := AfterFunc(limit+1, func() { t.Error("a stopped Stopwatch reached its limit") })
			stopped.Stop()
			ctx, cancel := WithTimeout(t.Context(), limit)
			<-ctx.Done()
			cancel()
			if took := time.Since(began); took != limit || watch.Stop() != limit || !errors.Is(context.Cause(ctx), context.DeadlineExceeded) {
				t.Errorf("a limit of %v ended after %v, counted as %v, with %v", limit, took, watch.Elapsed(), context.Cause(ctx))
			}
			if time.Sleep(time.Second); watch.Elapsed() != limit {
				t.Errorf("stopped at %v, it went on to %v", limit, watch.Elapsed())
			}
		}
	})
}

func TestAPauseIsNotCounted(t *testing.T) {
	const pause = 1500 * time.Millisecond
	began, watch := time.Now(), Start()
	script := exec.Command("sh", "-c", `kill -STOP $0; sleep 1.5; kill -CONT $0`, strconv.Itoa(os.Getpid()))
	if err := script.Run(); err != nil {
		t.Fatal(err)
	}
	if counted := watch.Stop(); time.Since(began)-counted < pause/2 {
		t.Errorf("it counted %v of %v, which held a pause of %v", counted, time.Since(began), pause)
	}
}
