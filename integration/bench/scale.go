package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"log"
	"math"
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

var scaleRows = slices.Concat([]string{"Write (MiB/s)", "First 64 MiB found again (%)"}, randomRows, changeRows, []string{
	"check (s)", "scrub (s)", "migrate (s)", "Open after kill -9 (s)", "Longest wait during a trim (ms)",
	"Pages from the disk for a cold read under 1,000 snapshots", "Open after kill -9 with those (s)",
	"Longest wait while rotating snapshots (ms)", "Longest wait during a deletion (ms)",
	"Peak resident memory (MiB)", "Of the index's filters (MiB)", "The budget for the rest (MiB)",
})

// maxDrainedBytes keeps the largest run on a small disk, which a drain would need twice.
const maxDrainedBytes = 200 * gib

// scaleRun returns a figure for each of scaleRows, and NaN for one that it leaves out. The data
// is in one volume, whose second half is trimmed before the first is deleted.
func (b *bench) scaleRun(bytes int64) (figures []float64) {
	s := b.newPool(max(32*gib, bytes/16), true)
	note := func(values ...float64) {
		for _, v := range values {
			log.Printf("%d GiB, %s: %s (peak %s MiB)", bytes/gib, scaleRows[len(figures)], number(v), number(s.peak()/mib))
			figures = append(figures, v)
		}
	}
	// Several figures are of a server that has come to rest, which packing would put off.
	s.admin("pool", "set", "--auto-recompress", "off")
	s.createVolume("a", bytes)
	s.createVolume("bystander", gib)
	note(float64(bytes) / mib / seconds(func() { s.use("a", func(d disk) { d.count(0, bytes) }) }))
	s.use("bystander", func(d disk) { d.count(0, 64*mib) })
	note(100 * s.metric("blocks_deduplicated_total") / (64 * mib / blockBytes))
	note(s.randomCosts("a", bytes)...)
	filterBytes := s.metric("index_needed_bytes")
	note(s.changeCosts("a")...)
	note(seconds(func() { s.admin("check") }), seconds(func() { s.admin("scrub") }))
	if bytes <= maxDrainedBytes {
		s.admin("device", "add", "--size", "32G", s.path("dev2"))
		note(seconds(func() { s.admin("device", "remove", "dev1") }))
	} else {
		note(math.NaN())
	}
	note(s.crash("a", bytes))
	note(s.longestWait(func() {
		client := s.dial("a")
		check(client.Trim(bytes/2, bytes/2))
		check(client.Close())
	}))
	snapshot := func(i int) {
		s.use("a", func(d disk) { d.scatterOver(bytes/2, 64*kib) })
		s.admin("snapshot", "create", fmt.Sprint("a@", i))
	}
	snapshots := 1000 / b.shrink
	for i := range snapshots {
		snapshot(i)
	}
	note(s.coldReadPages("a", bytes/2), s.crash("a", bytes/2))
	note(s.longestWait(func() {
		for i := range 300 / b.shrink {
			snapshot(snapshots + i)
			s.admin("snapshot", "delete", fmt.Sprint("a@", i))
		}
	}))
	note(s.longestWait(func() {
		s.admin("volume", "delete", "--recursive", "a")
		s.admin("gc")
	}))
	s.admin("check")
	note(s.peak()/mib, filterBytes/mib, 256+100*float64(bytes)/(1024*gib))
	s.remove()
	return figures
}

func (b *bench) scale() {
	titles, columns := []string{"Distinct data"}, [][]float64{}
	speed, memory := []series{{name: "dedupvol"}}, []series{{name: "peak"}, {name: "budget"}}
	for _, size := range []int64{2, 20, 200, 1024} {
		if b.wants(strconv.FormatInt(size, 10)) {
			figures := b.scaleRun(size * gib)
			titles, columns = append(titles, fmt.Sprint(size, " GiB")), append(columns, figures)
			speed[0].add(float64(size), figures[0])
			memory[0].add(float64(size), figures[len(figures)-3])
			memory[1].add(float64(size), figures[len(figures)-2]+figures[len(figures)-1])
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
