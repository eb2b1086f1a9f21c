package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"log"
	"math/rand/v2"
	"slices"
	"strconv"
	"syscall"
	"time"
)

// count writes distinct blocks that compress to almost nothing.
func (d disk) count(first, bytes int64) {
	d.writeAll(int(bytes/mib), mib, func(i int, p []byte) int64 {
		for at := 0; at < mib; at += blockBytes {
			binary.LittleEndian.PutUint64(p[at:], uint64(first+int64(i)*mib+int64(at))/blockBytes+1)
		}
		return int64(i) * mib
	})
}

// longestWait returns the slowest of the requests to another volume during work.
func (s *server) longestWait(work func()) (milliseconds float64) {
	client := s.dial("bystander")
	defer client.Close()
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	done := make(chan error)
	go func() {
		var err error
		for p := make([]byte, blockBytes); ctx.Err() == nil && err == nil; time.Sleep(time.Millisecond) {
			noise(p)
			for _, request := range []func([]byte, int64) error{client.WriteAt, client.ReadAt} {
				milliseconds = max(milliseconds, 1000*seconds(func() { err = request(p, rand.Int64N(gib/blockBytes)*blockBytes) }))
			}
		}
		done <- err
	}()
	work()
	stop()
	check(<-done)
	return milliseconds
}

// crash kills the server with a journal of random writes just short of what
// calls for a checkpoint, and times its return.
func (s *server) crash(volume string, bytes int64) float64 {
	time.Sleep(3 * time.Second) // an idle pool empties its journal
	s.use(volume, func(d disk) { d.scatterOver(bytes, 60000*blockBytes) })
	s.stop(syscall.SIGKILL)
	return seconds(func() {
		s.start()
		check(s.dial(volume).Close())
	})
}

var scaleRows = slices.Concat([]string{"Write (MiB/s)", "First 64 MiB found again (%)"}, changeRows, []string{
	"check (s)", "scrub (s)", "migrate (s)", "Open after kill -9 (s)", "The same with 1,000 snapshots (s)",
	"Longest wait while rotating snapshots (ms)", "Longest wait during a trim (ms)", "Longest wait during a deletion (ms)",
	"Peak resident memory (MiB)", "Its budget (MiB)",
})

// scaleRun returns a figure for each of scaleRows. The data is in two volumes,
// so that one can be trimmed and the other deleted.
func (b *bench) scaleRun(bytes int64) (figures []float64) {
	s := b.newPool(32*gib, true)
	note := func(v float64) {
		log.Printf("%d GiB, %s: %s (peak %s MiB)", bytes/gib, scaleRows[len(figures)], number(v), number(s.peak()/mib))
		figures = append(figures, v)
	}
	for name, size := range map[string]int64{"a": bytes / 2, "b": bytes / 2, "bystander": gib} {
		s.createVolume(name, size)
	}
	note(float64(bytes) / mib / seconds(func() {
		s.use("a", func(d disk) { d.count(0, bytes/2) })
		s.use("b", func(d disk) { d.count(bytes/2, bytes/2) })
	}))
	s.use("bystander", func(d disk) { d.count(0, 64*mib) })
	note(100 * s.metric("blocks_deduplicated_total") / (64 * mib / blockBytes))
	for _, cost := range s.changeCosts("a") {
		note(cost)
	}
	note(seconds(func() { s.admin("check") }))
	note(seconds(func() { s.admin("scrub") }))
	s.admin("device", "add", "--size", "32G", s.path("dev2"))
	note(seconds(func() { s.admin("device", "remove", "dev1") }))
	note(s.crash("a", bytes/2))
	snapshot := func(d disk, i int) {
		d.scatter(64 * kib)
		s.admin("snapshot", "create", fmt.Sprint("b@", i))
	}
	s.use("b", func(d disk) {
		for i := range 1000 {
			snapshot(d, i)
		}
	})
	note(s.crash("b", bytes/2))
	note(s.longestWait(func() {
		s.use("b", func(d disk) {
			for i := range 300 {
				snapshot(d, 1000+i)
				s.admin("snapshot", "delete", fmt.Sprint("b@", i))
			}
		})
	}))
	note(s.longestWait(func() {
		client := s.dial("a")
		check(client.Trim(0, bytes/2))
		check(client.Close())
	}))
	note(s.longestWait(func() {
		s.admin("volume", "delete", "--recursive", "b")
		s.admin("gc")
	}))
	s.admin("check")
	note(s.peak() / mib)
	note(256 + 400*float64(bytes)/(1024*gib))
	s.remove()
	return figures
}

func (b *bench) scale() {
	titles, columns := []string{"Distinct data"}, [][]float64{}
	speed, memory := []series{{name: "dedupvol"}}, []series{{name: "peak"}, {name: "budget"}}
	for _, size := range []int64{2, 20, 200} {
		if b.wants(strconv.FormatInt(size, 10)) {
			figures := b.scaleRun(size * gib)
			titles, columns = append(titles, fmt.Sprint(size, " GiB")), append(columns, figures)
			speed[0].add(float64(size), figures[0])
			memory[0].add(float64(size), figures[len(figures)-2])
			memory[1].add(float64(size), figures[len(figures)-1])
		}
	}
	header(titles...)
	for i, title := range scaleRows {
		cells := []string{title}
		for _, figures := range columns {
			cells = append(cells, number(figures[i]))
		}
		row(cells...)
	}
	if b.only == "" {
		const style = "linespoints;set logscale x"
		b.plot("scale", panel{"Write (MiB/s)", "GiB of distinct blocks", style, speed}, panel{"Resident memory (MiB)", "GiB of distinct blocks", style, memory})
	}
}
