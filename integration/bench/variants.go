package main

import (
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"slices"
)

// variant is one way to run dedupvol, which a benchmark compares with another.
type variant struct {
	name  string
	start func() *server // returns a server with an empty volume
}

// variants returns the two that the flags ask to compare, the reference first, or nil.
func (b *bench) variants() []variant {
	plain := variant{"dedupvol", b.startDedupvol}
	switch {
	case b.limits:
		return []variant{plain, {"dedupvol with a rule and a quota", func() *server { return b.startDedupvol().limit("disk") }}}
	case b.encrypt:
		return []variant{plain, {"dedupvol, encrypted", b.startEncrypted}}
	case b.beside != "":
		return []variant{{filepath.Base(b.beside), func() *server { return withOtherBuild(b, b.startDedupvol) }}, plain}
	}
	return nil
}

// withOtherBuild returns a server that start has made with the build that -beside names.
func withOtherBuild(b *bench, start func() *server) *server {
	defer func(ours string) { b.binary = ours }(b.binary)
	b.binary = must(filepath.Abs(b.beside))
	return start()
}

// startEncrypted is startDedupvol for an encrypted pool.
func (b *bench) startEncrypted() *server {
	s := b.newServer()
	key := s.path("key")
	check(os.WriteFile(key, []byte(rand.Text()), 0o600))
	s.admin("pool", "create", "--encrypt", "--key-file", key, "--size", fmt.Sprint(32*gib), s.path("dev1"))
	s.start(s.binary, "serve", "--pool", s.dir, "--log-level", "error", "--key-file", key)
	s.createVolume("disk", peerDiskBytes)
	return s
}

// limit gives a volume a rule, and a quota that the jobs do not reach. As the pool's owner the
// client would get in without the rule, but from then on its requests are checked like anyone's.
func (s *server) limit(volume string) *server {
	s.admin("access", "grant", fmt.Sprint("user:", os.Getuid()), volume)
	s.admin("volume", "set", volume, "--quota", fmt.Sprint(2*peerDiskBytes))
	return s
}

// compareVariants runs the jobs on two variants, which take turns at going first.
func (b *bench) compareVariants(pair []variant, jobs []peerJob) {
	results, costs := peerFigures{}, peerFigures{}
	for round := range b.rounds {
		for i := range pair {
			v := pair[(round+i)%len(pair)]
			b.runPeerJobs(v.name, v.start(), jobs, results, costs)
		}
	}
	compare := func(figures peerFigures, key, title string, lowerWins bool) {
		if b.wants(key) {
			compareRow(title, figures[[2]string{pair[0].name, key}], figures[[2]string{pair[1].name, key}], lowerWins)
		}
	}
	compareHeader(pair[0].name, pair[1].name)
	for _, job := range jobs {
		compare(results, job.key, job.title, job.lowerWins)
	}
	for _, job := range jobs {
		if job.blocks != nil {
			compare(costs, job.key, job.key+": server CPU time for each 4 KiB (µs)", true)
		}
	}
	if b.encrypt && b.wants("space") {
		b.compareSpace(pair)
	}
}

// compareSpace adds rows for what incompressible data takes, with all its metadata.
func (b *bench) compareSpace(pair []variant) {
	for _, job := range [][2]string{
		{"Space for 256 MiB that do not compress, written in sequence (MiB)", "--rw=write --bs=1m --iodepth=8"},
		{"The same, written 4 KiB at a time at random (MiB)", "--rw=randwrite --bs=4k --iodepth=32"},
	} {
		var taken [2][]float64
		for i, v := range pair {
			s := v.start()
			before := s.status()
			fio(s.uri(""), job[1]+" --size=256m")
			s.admin("gc")
			after := s.status()
			taken[i] = []float64{float64(after.StoredBytes+after.MetadataBytes-before.MetadataBytes) / mib}
			s.remove()
		}
		compareRow(job[0], taken[0], taken[1], true)
	}
}

// compareDrains drains a pool of each build in turns.
func (b *bench) compareDrains() {
	start := func() *server { return b.drainable(50) }
	servers, rates := [2]*server{withOtherBuild(b, start), start()}, [2][]float64{}
	for round := range b.rounds {
		for i := range servers {
			i = (round + i) % len(servers)
			servers[i].touchMemory()
			bytes, elapsed := servers[i].drain(round)
			servers[i].reopen(round)
			rates[i] = append(rates[i], bytes/elapsed/mib)
		}
	}
	compareHeader(filepath.Base(b.beside), "dedupvol")
	compareRow("A drain under 50 snapshots (MiB/s)", rates[0], rates[1], false)
}

func compareHeader(reference, other string) {
	header("Job", reference, other, "Cost", "Spread of the first's runs")
}

func compareRow(title string, reference, other []float64, lowerWins bool) {
	loss := 1 - median(other)/median(reference)
	if lowerWins {
		loss = -loss
	}
	spread := (slices.Max(reference) - slices.Min(reference)) / median(reference)
	row(title, number(median(reference)), number(median(other)), fmt.Sprintf("%+.1f%%", 100*loss), fmt.Sprintf("%.1f%%", 100*spread))
}
