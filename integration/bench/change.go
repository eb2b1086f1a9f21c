package main

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// changedBytes is how much differs between the snapshots that are compared.
	changedBytes = 4 * mib
	// quietTime is long enough for an idle server to notice that it is idle, and to act.
	quietTime = 3 * time.Second
)

var changeRows = []string{"CPU for a diff of 4 MiB (ms)", "CPU for its dirty bitmap (ms)", "CPU for deleting the older snapshot (ms)"}

// cpuTime returns how long all threads of the server have run.
func (s *server) cpuTime() time.Duration {
	// This is the number that clock_getcpuclockid(3) gives a process's clock.
	const schedulerClock = 2
	var now unix.Timespec
	check(unix.ClockGettime(^int32(s.process.Process.Pid)<<3|schedulerClock, &now))
	return time.Duration(now.Nano())
}

// cpuMilliseconds returns the CPU time that the server uses during work.
func (s *server) cpuMilliseconds(work func()) float64 {
	before := s.cpuTime()
	work()
	return 1000 * (s.cpuTime() - before).Seconds()
}

// awaitQuiet returns once the server has used under a hundredth of a core for quietTime.
func (s *server) awaitQuiet() {
	for deadline := time.Now().Add(time.Hour); time.Now().Before(deadline); {
		before := s.cpuTime()
		if time.Sleep(quietTime); s.cpuTime()-before < quietTime/100 {
			return
		}
	}
	check(fmt.Errorf("the idle server in %s does not come to rest", s.dir))
}

// changeCosts returns a figure for each of changeRows, for a full volume of any
// size. A deletion's cost includes the counting and freeing that follow it.
func (s *server) changeCosts(volume string) []float64 {
	var diffs, bitmaps, deletions []float64
	older, newer := volume+"@older", volume+"@newer"
	for range s.rounds {
		s.admin("snapshot", "create", older)
		s.use(volume, func(d disk) {
			d.writeAll(changedBytes/mib, mib, func(i int, p []byte) int64 {
				noise(p)
				return int64(i) * mib
			})
		})
		s.admin("snapshot", "create", newer)
		s.awaitQuiet()
		diffs = append(diffs, s.cpuMilliseconds(func() { s.admin("snapshot", "diff", older, newer) }))
		bitmaps = append(bitmaps, s.cpuMilliseconds(func() { output("nbdinfo", "--map=qemu:dirty-bitmap:older", s.uri(newer)) }))
		s.awaitQuiet()
		deletions = append(deletions, s.cpuMilliseconds(func() {
			s.admin("snapshot", "delete", older)
			s.awaitQuiet()
		}))
		s.admin("snapshot", "delete", newer)
	}
	return []float64{median(diffs), median(bitmaps), median(deletions)}
}
