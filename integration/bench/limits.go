package main

import (
	"fmt"
	"os"
	"slices"
)

const limitedPeer = "dedupvol with a rule and a quota"

// limit gives a volume a rule, and a quota that the jobs do not reach. As the pool's owner the
// client would get in without the rule, but from then on its requests are checked like anyone's.
func (s *server) limit(volume string) {
	s.admin("access", "grant", fmt.Sprint("user:", os.Getuid()), volume)
	s.admin("volume", "set", volume, "--quota", fmt.Sprint(2*peerDiskBytes))
}

// costOfLimits runs the jobs on a plain pool and on a limited one. They take turns at going first.
func (b *bench) costOfLimits(jobs []peerJob) {
	names := []string{"dedupvol", limitedPeer}
	results, costs := peerFigures{}, peerFigures{}
	for round := range b.rounds {
		for i := range names {
			b.runPeerJobs(names[(round+i)%len(names)], jobs, results, costs)
		}
	}
	compare := func(figures peerFigures, key, title string, lowerWins bool) {
		if !b.wants(key) {
			return
		}
		plain, limited := figures[[2]string{names[0], key}], figures[[2]string{names[1], key}]
		loss := 1 - median(limited)/median(plain)
		if lowerWins {
			loss = -loss
		}
		spread := (slices.Max(plain) - slices.Min(plain)) / median(plain)
		row(title, number(median(plain)), number(median(limited)), fmt.Sprintf("%+.1f%%", 100*loss), fmt.Sprintf("%.1f%%", 100*spread))
	}
	header("Job", names[0], names[1], "Cost", "Spread of the plain runs")
	for _, job := range jobs {
		compare(results, job.key, job.title, job.lowerWins)
	}
	for _, job := range jobs {
		if job.blocks != nil {
			compare(costs, job.key, job.key+": server CPU time for each 4 KiB (µs)", true)
		}
	}
}
