package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"dedupvol/internal/service/control"
	"dedupvol/internal/service/pooldir"
)

const (
	fleetSnapshots  = 20 // of each volume
	fleetImageBytes = 16 * mib
)

// fleetCommands are run in this order. The first makes the last round of snapshots.
var fleetCommands = []string{
	"snapshot create --all", "volume list", "snapshot list", "status",
	"snapshot prune --all --keep-last 1 --dry-run", "snapshot prune --all --keep-last 1", "gc",
}

// fleet shows that the commands on all volumes take time in proportion to their number,
// and how long they hold up a client.
func (b *bench) fleet() {
	header("Command", "Volumes", "Snapshots", "Time (ms)", "Processor time (ms)", "Per snapshot (µs)", "Longest wait of a client (ms)")
	for _, volumes := range []int{250, 1000, 4000} {
		if !b.wants(strconv.Itoa(volumes)) {
			continue
		}
		s := b.newPool(16*gib, true)
		s.buildFleet(volumes)
		s.createVolume("bystander", gib)
		snapshots := float64(volumes * fleetSnapshots)
		for _, command := range fleetCommands {
			var elapsed float64
			before := s.processorSeconds()
			longest := s.longestWait(func() { elapsed = seconds(func() { s.admin(strings.Fields(command)...) }) })
			used := s.processorSeconds() - before
			row("`"+command+"`", number(float64(volumes)), number(snapshots), number(elapsed*1e3), number(used*1e3), number(used*1e6/snapshots), number(longest))
		}
		s.admin("check")
		s.remove()
	}
}

// buildFleet makes clones of one image, and writes a block to each before each of its
// snapshots. It leaves the last snapshots to be taken.
func (s *server) buildFleet(volumes int) {
	s.createVolume("image", fleetImageBytes)
	s.use("image", func(d disk) {
		d.writeAll(fleetImageBytes/mib, mib, func(i int, p []byte) int64 {
			noise(p)
			return int64(i) * mib
		})
	})
	s.admin("snapshot", "create", "image@clean")
	admin := &control.Client{Dir: pooldir.Dir(s.dir), ServerOnly: true} // a process for each would take most of the run
	for i := range volumes {
		clone := control.NewName{Export: control.ParseExport("image@clean"), Name: fmt.Sprint("vm", i)}
		must(control.Clone.Call(context.Background(), admin, clone, nil))
	}
	s.admin("volume", "delete", "--recursive", "--yes", "image")
	data := make([]byte, blockBytes)
	for round := range fleetSnapshots {
		if round > 0 {
			s.admin("snapshot", "create", "--all")
		}
		for i := range volumes {
			noise(data)
			client := s.dial(fmt.Sprint("vm", i))
			check(client.WriteAt(data, rand.Int64N(fleetImageBytes/blockBytes)*blockBytes))
			check(client.Close())
		}
	}
}

// processorSeconds returns what the server and the commands that have ended have used so far.
func (s *server) processorSeconds() float64 {
	var commands unix.Rusage
	check(unix.Getrusage(unix.RUSAGE_CHILDREN, &commands))
	return (s.cpuTime() + time.Duration(commands.Utime.Nano()+commands.Stime.Nano())).Seconds()
}
