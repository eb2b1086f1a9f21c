package replica_test

import (
	"context"
	"fmt"
	"io"
	"math"
	"sync"
	"testing"
	"time"

	"dedupvol/internal/engine/replica"
	"dedupvol/internal/pool"
)

// watched calls before with each write's bytes, ahead of the write.
type watched struct {
	io.Writer
	before func([]byte)
}

func (w watched) Write(p []byte) (int, error) {
	w.before(p)
	return w.Writer.Write(p)
}

// watch runs a request for all volumes, and shows what s writes and what progress it makes.
func (s *site) watch(other *site, r request, before func([]byte), progress pool.Progress) replica.Report {
	s.Helper()
	out, in := newPipe(math.MaxInt), newPipe(math.MaxInt)
	var group sync.WaitGroup
	group.Go(func() {
		_ = other.ServeRemote(s.Context(), duplex{out, in}, limits{}, nil) // the side that began learns of any failure
		in.close()
	})
	r.All = true
	report, err := s.Replicate(s.Context(), duplex{in, watched{out, before}}, r, progress)
	out.close()
	group.Wait()
	s.must(err)
	return report
}

// The sender remembers where blocks lay when it asked about them.
func TestBlocksMayMoveBetweenAskAndPut(t *testing.T) {
	a, b := newSite(t), newSite(t)
	a.commit("v@1", 0, 1024, 1)
	a.commit("v@2", 5, 700, 5000)
	a.restart()
	moved := false
	report := a.watch(b, request{}, func(p []byte) {
		if !moved && len(p) > 16<<10 {
			moved = true
			_, err := a.AddDevice(pool.Member{Path: "new", Device: a.machine.NewDisk(256 * mib).Open()}, "new")
			a.must(err)
			_, err = a.RemoveDevices(t.Context(), []string{"dev1"}, nil)
			a.must(err)
		}
	}, nil)
	if !moved || report.Volumes[0].Error != "" {
		t.Fatalf("moved: %t; %+v", moved, report)
	}
	b.expectLike(a)
}

func TestProgressCountsWhatDiffers(t *testing.T) {
	const want = (100 + 9*10) * pool.BlockSize
	a := newSite(t)
	a.commit("v@0", 0, 100, 1)
	for i := range 9 {
		a.commit(fmt.Sprint("v@", i+1), 20*i, 10, 1000*(i+1))
	}
	for _, pull := range []bool{false, true} {
		first, second := a, newSite(t)
		if pull {
			first, second = second, first
		}
		var last int64
		first.watch(second, request{Pull: pull}, func([]byte) {}, func(done, total int64) {
			if total != want || done < last {
				t.Errorf("pull %t: %d of %d after %d; want it to rise to %d", pull, done, total, last, want)
			}
			last = done
		})
		if last != want {
			t.Errorf("pull %t: it ended at %d; want %d", pull, last, want)
		}
	}
}

// steppingClock moves when it is read or slept on, and makes nobody wait.
type steppingClock struct {
	sync.Mutex
	now  time.Time
	step time.Duration
}

func (c *steppingClock) pass(d time.Duration) time.Time {
	c.Lock()
	defer c.Unlock()
	c.now = c.now.Add(max(0, d))
	return c.now
}

func (c *steppingClock) Now() time.Time                           { return c.pass(c.step) }
func (c *steppingClock) Sleep(_ context.Context, d time.Duration) { c.pass(d) }

// longestSilence returns the longest time between two of a's writes, and the time of the whole run.
func (s *site) longestSilence(other *site, r request, step time.Duration) (longest, whole time.Duration) {
	clock := &steppingClock{now: time.Now(), step: step}
	s.options.Clock = clock
	s.restart()
	began := clock.pass(0)
	last := began
	s.watch(other, r, func([]byte) {
		now := clock.pass(0)
		longest, last = max(longest, now.Sub(last)), now
	}, nil)
	return longest, last.Sub(began)
}

func TestALowRateLeavesNoSilence(t *testing.T) {
	a, b := newSite(t), newSite(t)
	a.commit("v@1", 0, 1024, 1)
	longest, whole := a.longestSilence(b, request{RateBytes: 4096}, 0)
	if longest > time.Second/4 || whole < 1024*time.Second || whole > 1050*time.Second {
		t.Errorf("a block a second took %v, with a silence of %v", whole, longest)
	}
	b.expectLike(a)
}

func TestALongVerificationIsNoSilence(t *testing.T) {
	a, b := newSite(t), newSite(t)
	for i := range 20 {
		a.commit(fmt.Sprint("v@", i), i, 1, i)
	}
	a.mirror(b)
	// Short messages wait in a queue, so without pulses all the digests would come in one write.
	const step = time.Second
	longest, whole := a.longestSilence(b, request{Verify: true}, step)
	if whole < 20*step || longest > whole/5 {
		t.Errorf("a silence of %v in %v", longest, whole)
	}
}

func TestAReplicaCanBeDefragmented(t *testing.T) {
	a, b := newSite(t), newSite(t)
	a.commit("v@1", 0, 1000, 1)
	for at := 0; at < 1000; at += 2 {
		a.write("v", at, 1, 2000+at)
	}
	a.commit("v@2", 0, 0, 0)
	a.mirror(b)
	reports, err := b.Defrag(t.Context(), []string{"v"}, nil)
	b.must(err)
	if r := reports[0]; r.Volume != "v" || r.FragmentsAfter*10 > r.FragmentsBefore {
		t.Errorf("%+v", r)
	}
	if _, err := b.Defrag(t.Context(), []string{"v@2"}, nil); err == nil {
		t.Error("a snapshot was taken for a volume")
	}
	b.expectLike(a)
}
