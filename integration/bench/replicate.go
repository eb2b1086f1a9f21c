package main

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"
)

// replication is the cost of one run.
type replication struct{ wireBytes, seconds float64 }

// replicate pushes all volumes to a place.
func (s *server) replicate(place string) replication {
	var report struct {
		Sent     float64 `json:"sent_bytes"`
		Received float64 `json:"received_bytes"`
	}
	elapsed := seconds(func() { check(json.Unmarshal([]byte(s.admin("replicate", "--all", "--json", "--to", place)), &report)) })
	return replication{report.Sent + report.Received, elapsed}
}

// repeatRow measures a run that has nothing new to send, and returns a row for printRepeats.
func (s *server) repeatRow(title string, to *server) []string {
	var times []float64
	var run replication
	for range 5 {
		run = s.replicate(to.dir)
		times = append(times, run.seconds)
	}
	snapshots := float64(s.status().Snapshots)
	return []string{title, number(snapshots), number(run.wireBytes / snapshots), number(1000 * median(times))}
}

func (b *bench) replicate() {
	var repeats [][]string
	if b.wants("wire") {
		repeats = append(repeats, b.replicateClones())
	}
	if b.wants("speed") || b.wants("delay") {
		snapshots := 50 / b.shrink
		s := b.newPool(32*gib, false)
		s.diverge("disk", snapshots, divergeBytes)
		if b.wants("speed") {
			repeats = append(repeats, s.replicateHistory(snapshots))
		}
		if b.wants("delay") {
			s.replicateFar()
		}
		s.remove()
	}
	if b.wants("memory") {
		repeats = append(repeats, b.replicateLarge()...)
	}
	header("A run with nothing new", "Snapshots", "Bytes on the wire for each", "Milliseconds")
	for _, cells := range repeats {
		row(cells...)
	}
}

// replicateClones sends a golden image with ten clones, and then a copy that shares no snapshot with them.
func (b *bench) replicateClones() (repeat []string) {
	const imageBytes, clones, changedBytes = 128 * mib, 10, 600 * kib
	s, to := b.newPool(4*gib, false), b.newPool(4*gib, false)
	defer s.remove()
	defer to.remove()
	s.createVolume("golden", imageBytes)
	s.use("golden", func(d disk) {
		d.writeAll(imageBytes/mib, mib, func(i int, p []byte) int64 {
			for at := 0; at < mib; at += blockBytes {
				noise(p[at:][:blockBytes*5/8]) // the rest of the block compresses
			}
			return int64(i) * mib
		})
	})
	s.admin("snapshot", "create", "golden@s")
	for i := range clones {
		clone := fmt.Sprint("clone", i)
		s.admin("snapshot", "clone", "golden@s", clone)
		s.use(clone, func(d disk) { d.scatterOver(imageBytes, changedBytes) })
		s.admin("snapshot", "create", clone+"@s")
	}
	header("Sent", "Stored bytes lacking (MiB)", "Compared (MiB)", "On the wire (MiB)", "To 1.1x lacking + 1.2% of compared")
	measure := func(title string, lacking, compared float64) {
		wire := s.replicate(to.dir).wireBytes
		row(title, number(lacking/mib), number(compared/mib), number(wire/mib), ratio(wire/(1.1*lacking+0.012*compared)))
	}
	s.admin("gc")
	measure("A golden image and ten clones", float64(s.status().StoredBytes), imageBytes+clones*changedBytes)
	repeat = s.repeatRow("The image and its clones", to)
	s.admin("volume", "export", "golden", s.path("image"))
	s.admin("volume", "import", "copy", s.path("image"))
	s.admin("snapshot", "create", "copy@s")
	measure("The image again, with no snapshot in common", 0, imageBytes)
	to.admin("check")
	return repeat
}

// replicateHistory compares a first run with btrfs and with a plain copy. All read from a cold cache.
func (s *server) replicateHistory(snapshots int) (repeat []string) {
	stored := s.status().StoredBytes
	var runs, copies []float64
	writeNoise(s.path("noise"), stored)
	for range s.rounds {
		to := s.newPool(32*gib, false)
		s.touchMemory()
		s.chill()
		runs = append(runs, s.replicate(to.dir).seconds)
		repeat = s.repeatRow("The history", to)
		to.remove()
		copies = append(copies, s.directCopy(s.path("noise")))
	}
	elapsed := median(runs)
	header(fmt.Sprintf("Sending %s MiB under %d snapshots", number(float64(stored)/mib), snapshots), "Seconds", "dedupvol's speed to it")
	row("`dedupvol replicate`", number(elapsed), "")
	row("`dd bs=4M iflag=direct oflag=direct conv=fdatasync` of as many bytes", number(median(copies)), ratio(median(copies)/elapsed))
	if s.wants("btrfs") {
		sending := s.btrfsSend(snapshots)
		row("`btrfs send \\| btrfs receive`, one run", number(sending), ratio(sending/elapsed))
	}
	return repeat
}

// writeNoise makes a file that a virtual disk can pass over no more than a pool's blocks, as it may with zeroes.
func writeNoise(path string, bytes int64) {
	f, p := must(os.Create(path)), make([]byte, mib)
	for range bytes / mib {
		noise(p)
		must(f.Write(p))
	}
	check(errors.Join(f.Sync(), f.Close()))
}

// directCopy times dd copying a file past the page cache.
func (b *bench) directCopy(from string) float64 {
	s := b.newServer()
	defer s.remove()
	return seconds(func() {
		output("dd", "if="+from, "of="+s.path("to"), "bs=4M", "iflag=direct", "oflag=direct", "conv=fdatasync")
	})
}

// btrfsSend times sending each snapshot of the history, as a change from the one before, to a second file system.
func (b *bench) btrfsSend(snapshots int) float64 {
	fs := b.newBtrfs("single", 2, snapshots)
	defer fs.remove()
	defer fs.release()
	from, to := fs.path("mnt"), fs.path("received")
	check(os.Mkdir(to, 0o700))
	output("mkfs.btrfs", "-q", "--data", "single", "--metadata", "single", fs.loops[1])
	output("mount", fs.loops[1], to)
	defer output("umount", to)
	output("umount", from)
	fs.touchMemory()
	fs.chill()
	output("mount", fs.loops[0], from)
	const script = `set -o pipefail; cd "$1"; parent=
		for ((i = 0; i < $3; i++)); do btrfs -q send $parent $i | btrfs -q receive "$2"; parent="-p $i"; done; sync -f "$2"`
	return seconds(func() { output("bash", "-ec", script, "send", from, to, fmt.Sprint(snapshots)) })
}

// replicateFar sends over a link of 100 MiB/s, with and without delay.
func (s *server) replicateFar() {
	header("Round trip of a 100 MiB/s link, one run", "Seconds", "MiB/s on the wire", "Speed to no delay")
	var near float64
	for _, roundTrip := range []time.Duration{0, 50 * time.Millisecond, 100 * time.Millisecond} {
		to := s.newPool(32*gib, false)
		run := s.replicate(fmt.Sprintf("exec:'%s' %s %v '%s' remote --pool '%s'", must(os.Executable()), delayArgument, roundTrip, s.binary, to.dir))
		if roundTrip == 0 {
			near = run.seconds
		}
		row(roundTrip.String(), number(run.seconds), number(run.wireBytes/mib/run.seconds), ratio(near/run.seconds))
		to.remove()
	}
}

// replicateLarge gives the peak memory of both servers for volumes of distinct blocks, each a
// counter and zeroes. A pool's own caches fill as it grows, which the last column shows.
func (b *bench) replicateLarge() (repeats [][]string) {
	header("Volume (MiB)", "Sender's peak (MiB)", "Receiver's peak (MiB)", "Peak when written over NBD (MiB)")
	for _, size := range []int{1 * gib / b.shrink, 4 * gib / b.shrink, 16 * gib / b.shrink} {
		s, to := b.newPool(32*gib, false), b.newPool(32*gib, false)
		s.createVolume("disk", int64(size))
		s.use("disk", func(d disk) {
			d.writeAll(size/mib, mib, func(i int, p []byte) int64 {
				for at := 0; at < mib; at += blockBytes {
					binary.LittleEndian.PutUint64(p[at:], uint64(i*mib+at+1))
				}
				return int64(i) * mib
			})
		})
		s.admin("snapshot", "create", "disk@s")
		s.stop(syscall.SIGTERM)
		writing := s.peakBytes
		s.peakBytes = 0
		s.start()
		s.replicate(to.dir)
		row(number(float64(size/mib)), number(s.peak()/mib), number(to.peak()/mib), number(writing/mib))
		repeats = append(repeats, s.repeatRow(fmt.Sprintf("A volume of %s MiB", number(float64(size/mib))), to))
		s.remove()
		to.remove()
	}
	return repeats
}
