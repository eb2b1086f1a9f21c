package main

import (
	"encoding/json"
	"fmt"
	"log"
	"os"
	"os/exec"
	"strings"

	"dedupvol/internal/pool"
)

const divergeBytes = 8 * mib

// drainable returns a server whose data is all on dev1, with an empty dev2.
func (b *bench) drainable(snapshots int) *server {
	s := b.newPool(32*gib, false)
	s.diverge("disk", snapshots, divergeBytes)
	s.admin("device", "add", "--size", "32G", s.path("dev2"))
	return s
}

// drain empties the device that has the data.
func (s *server) drain(round int) (bytes, elapsed float64) {
	var status pool.MigrationStatus
	from := fmt.Sprint("dev", 1+round%2)
	elapsed = seconds(func() { check(json.Unmarshal([]byte(s.admin("migrate", "--from", from, "--json")), &status)) })
	return float64(status.MovedBytes), elapsed
}

// reopen lets the next round drain the other way.
func (s *server) reopen(round int) {
	s.admin("device", "reopen", fmt.Sprint("dev", 1+round%2))
}

// drainRate returns the median bytes per second, and the bytes of the last drain.
func (s *server) drainRate(between func(bytes float64)) (rate, bytes float64) {
	var rates []float64
	for round := range s.rounds {
		var elapsed float64
		s.touchMemory()
		bytes, elapsed = s.drain(round)
		log.Printf("drained %s MiB in %s s", number(bytes/mib), number(elapsed))
		rates = append(rates, bytes/elapsed)
		s.reopen(round)
		if between != nil {
			between(bytes)
		}
	}
	s.admin("check")
	s.remove()
	return median(rates), bytes
}

// directWrite times dd writing so many bytes past the page cache, and syncing them.
func (b *bench) directWrite(bytes int64) float64 {
	s := b.newServer()
	defer s.remove()
	return seconds(func() {
		output("dd", "if=/dev/zero", "of="+s.path("to"), "bs=4M", fmt.Sprint("count=", bytes/(4*mib)), "oflag=direct", "conv=fdatasync")
	})
}

// ddCopy times dd copying so many bytes past the page cache, and syncing them.
func (b *bench) ddCopy(bytes int64) float64 {
	s := b.newServer()
	defer s.remove()
	output("dd", "if=/dev/zero", "of="+s.path("from"), "bs=4M", fmt.Sprint("count=", bytes/(4*mib)), "oflag=direct", "conv=fdatasync")
	return seconds(func() {
		output("dd", "if="+s.path("from"), "of="+s.path("to"), "bs=4M", "iflag=direct", "oflag=direct", "conv=fdatasync")
	})
}

// btrfs is a mounted file system on loop devices, whose files lie in a server's directory.
type btrfs struct {
	*server
	loops []string
}

// newBtrfs makes one of a profile on all of some devices but the last, and gives
// it the history that diverge gives a volume. It needs root.
func (b *bench) newBtrfs(profile string, devices, snapshots int) *btrfs {
	fs := &btrfs{server: b.newServer()}
	b.undo = append(b.undo, fs.release)
	for i := range devices {
		file := fs.path(fmt.Sprint("dev", i+1))
		output("truncate", "--size", "8G", file)
		fs.loops = append(fs.loops, strings.TrimSpace(output("losetup", "--find", "--show", file)))
	}
	check(os.Mkdir(fs.path("mnt"), 0o700))
	output("mkfs.btrfs", append([]string{"-q", "--data", profile, "--metadata", profile}, fs.loops[:devices-1]...)...)
	output("mount", fs.loops[0], fs.path("mnt"))
	output("btrfs", "subvolume", "create", fs.path("mnt/live"))
	f := must(os.Create(fs.path("mnt/live/disk")))
	defer f.Close()
	d := disk{func(p []byte, off int64) error {
		_, err := f.WriteAt(p, off)
		return err
	}, f.Sync}
	d.fill()
	for i := range snapshots {
		d.scatter(divergeBytes)
		output("btrfs", "subvolume", "snapshot", "-r", fs.path("mnt/live"), fs.path(fmt.Sprint("mnt/", i)))
	}
	return fs
}

func (fs *btrfs) release() {
	_ = exec.Command("umount", "--quiet", fs.path("mnt")).Run()
	for _, loop := range fs.loops {
		_ = exec.Command("losetup", "--detach", loop).Run()
	}
	fs.loops = nil
}

// btrfsRemove times `btrfs device remove`.
func (b *bench) btrfsRemove(snapshots int) float64 {
	fs := b.newBtrfs("single", 2, snapshots)
	defer fs.remove()
	defer fs.release()
	output("btrfs", "device", "add", fs.loops[1], fs.path("mnt"))
	output("sync")
	return seconds(func() { output("btrfs", "device", "remove", fs.loops[0], fs.path("mnt")) })
}

func (b *bench) migrate() {
	if b.beside != "" {
		b.compareDrains()
		return
	}
	if b.wants("copy") {
		var writes, copies []float64
		rate, bytes := b.drainable(50).drainRate(func(bytes float64) {
			writes, copies = append(writes, b.directWrite(int64(bytes))), append(copies, b.ddCopy(int64(bytes)))
		})
		header(fmt.Sprintf("Moving %s MiB under 50 snapshots", number(bytes/mib)), "Seconds", "dedupvol's speed to it")
		row("`dedupvol migrate`", number(bytes/rate), "")
		row("`dd bs=4M oflag=direct conv=fdatasync` of as many bytes", number(median(writes)), ratio(median(writes)*rate/bytes))
		row("The same from a file, with `iflag=direct`", number(median(copies)), ratio(median(copies)*rate/bytes))
		if b.wants("btrfs") {
			elapsed := b.btrfsRemove(50)
			row("`btrfs device remove`, one run", number(elapsed), ratio(elapsed*rate/bytes))
		}
	}
	if b.wants("snapshots") {
		header("Snapshots", "Moved (MiB)", "MiB/s", "Time per byte, to 10 snapshots")
		var base float64
		for _, snapshots := range []int{10, 1000} {
			rate, bytes := b.drainable(snapshots).drainRate(nil)
			if base == 0 {
				base = rate
			}
			row(number(float64(snapshots)), number(bytes/mib), number(rate/mib), ratio(base/rate))
		}
	}
	if b.wants("latency") {
		b.drainLatency()
	}
	if b.wants("rebuild") {
		b.rebuild()
	}
	if b.wants("copies") {
		b.copies()
	}
}

func (b *bench) drainLatency() {
	header("Client", "Usual p99 (µs)", "During a drain (µs)", "Ratio", "Drain (MiB/s)")
	for _, client := range [][2]string{
		{"4 KiB random, 70% reads, depth 1", "--rw=randrw --rwmixread=70 --iodepth=1"},
		{"4 KiB random, 70% reads, depth 16", "--rw=randrw --rwmixread=70 --iodepth=16"},
	} {
		s := b.drainable(50)
		job := "--bs=4k --norandommap --randrepeat=0 --time_based " + client[1]
		var usual, during, rates []float64
		for round := range b.rounds {
			usual = append(usual, fio(s.uri(""), job+" --runtime=3").microseconds(99))
			during = append(during, fioDuring(s.uri(""), job+" --runtime=600", func() {
				bytes, elapsed := s.drain(round)
				rates = append(rates, bytes/elapsed/mib)
			}).microseconds(99))
			s.reopen(round)
		}
		row(client[0], number(median(usual)), number(median(during)), ratio(median(during)/median(usual)), number(median(rates)))
		s.admin("check")
		s.remove()
	}
}
