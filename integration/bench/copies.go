package main

import (
	"fmt"
	"os"
	"strconv"
	"syscall"
)

const rebuildSnapshots = 50

// replicated serves a pool with a device for each of its copies.
func (b *bench) replicated(copies int) *server {
	s := b.newServer()
	create := []string{"pool", "create", "--size", "32G", "--copies", strconv.Itoa(copies)}
	for i := range copies {
		create = append(create, s.path(fmt.Sprint("dev", i+1)))
	}
	s.admin(create...)
	return s.serve(false)
}

// rebuildOnce times `migrate --from` a missing device, from a cold page cache.
func (b *bench) rebuildOnce() (bytes, elapsed float64) {
	s := b.replicated(2)
	defer s.remove()
	s.diverge("disk", rebuildSnapshots, divergeBytes)
	s.stop(syscall.SIGTERM)
	check(os.Remove(s.path("dev1")))
	s.start()
	s.admin("device", "add", "--size", "32G", s.path("dev3"))
	s.chill()
	s.touchMemory()
	bytes, elapsed = s.drain(0)
	if left := s.status().UnderprotectedBytes; left > 0 {
		check(fmt.Errorf("the rebuild left %d bytes with one copy", left))
	}
	s.admin("check")
	return bytes, elapsed
}

// btrfsReplace times `btrfs replace` of a missing raid1 device, from a cold page cache.
func (b *bench) btrfsReplace() float64 {
	fs := b.newBtrfs("raid1", 3, rebuildSnapshots)
	defer fs.remove()
	defer fs.release()
	lost, left, spare := fs.loops[0], fs.loops[1], fs.loops[2]
	output("umount", fs.path("mnt"))
	output("wipefs", "--all", lost)
	output("mount", "-o", "degraded", left, fs.path("mnt"))
	fs.chill()
	fs.touchMemory()
	return seconds(func() {
		output("btrfs", "replace", "start", "-B", "1", spare, fs.path("mnt"))
		output("sync", "--file-system", fs.path("mnt"))
	})
}

func (b *bench) rebuild() {
	var ours, theirs []float64
	var bytes, elapsed float64
	for range b.rounds {
		bytes, elapsed = b.rebuildOnce()
		if ours = append(ours, elapsed); b.wants("btrfs") {
			theirs = append(theirs, b.btrfsReplace())
		}
	}
	header(fmt.Sprintf("Rebuilding %s MiB under %d snapshots", number(bytes/mib), rebuildSnapshots), "Seconds", "dedupvol's speed to it")
	row("`dedupvol migrate --from` a missing device", number(median(ours)), "")
	if len(theirs) > 0 {
		row("`btrfs replace` of a missing raid1 device", number(median(theirs)), ratio(median(theirs)/median(ours)))
	}
}

// copies compares pools of one and two copies whose devices all lie on one disk.
func (b *bench) copies() {
	job := fmt.Sprint("--bs=1m --iodepth=8 --size=", historyDiskBytes)
	tests := []struct {
		title   string
		measure func(*server) float64
		rates   [2][]float64 // of one copy, and of two
	}{
		{title: "Write, new data", measure: throughput(job + " --rw=write")},
		{title: "Read, cold page cache", measure: cold(throughput(job + " --rw=read"))},
		{title: "Read, warm page cache", measure: throughput(job + " --rw=read --loops=3")},
	}
	for range b.rounds {
		for extra := range 2 {
			s := b.replicated(1 + extra)
			s.createVolume("disk", historyDiskBytes)
			s.touchMemory()
			for i, test := range tests {
				tests[i].rates[extra] = append(test.rates[extra], test.measure(s))
			}
			s.remove()
		}
	}
	header("1 MiB in sequence, depth 8", "One copy (MiB/s)", "Two copies (MiB/s)", "Two to one")
	for _, test := range tests {
		one, two := median(test.rates[0]), median(test.rates[1])
		row(test.title, number(one), number(two), ratio(two/one))
	}
}
