package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"dedupvol/internal/store/label"
)

const (
	hardDiskModel = "integration/testdata/hard-disk"
	// The model disks' images lie in memory, so that they take nothing from the disk that stands for the SSDs.
	hardDiskDir             = "/dev/shm"
	hardDisks, classCopies  = 4, 2
	ssdBytes, hardDiskBytes = 1 * gib, 3 * gib
	classDataBytes          = 4 * ssdBytes

	streamJob     = "--bs=1m --iodepth=8 "
	flushedJob    = "--rw=randwrite --bs=4k --fsync=1 --size=256m --time_based "
	randomReadJob = "--rw=randread --bs=4k --iodepth=16 --norandommap --randrepeat=0 --time_based "
)

// hardDisk is a served model of one.
type hardDisk struct {
	*server
	image string
}

// newHardDisk serves the image that has a number, which it makes and fills the first time. A virtual
// machine takes longer over memory that it has not used than the model allows for a write.
func (b *bench) newHardDisk(number int) hardDisk {
	if b.store == "" {
		b.store = must(os.MkdirTemp(hardDiskDir, "dedupvol-bench"))
		b.undo = append(b.undo, func() { _ = os.RemoveAll(b.store) })
	}
	d := hardDisk{b.newServer(), filepath.Join(b.store, fmt.Sprint("disk", number))}
	if _, err := os.Stat(d.image); err != nil {
		output("dd", "if=/dev/zero", "of="+d.image, "bs=1M", fmt.Sprint("count=", hardDiskBytes/mib))
	}
	d.start("nbdkit", "-f", "-U", d.path("nbd.sock"), "python", hardDiskModel, "file="+d.image)
	return d
}

// tiered is a served pool of two copies, on SSD files and model disks.
type tiered struct {
	*server
	disks []hardDisk
}

func (b *bench) newTiered(ssds int, ssdBytes int64, disks int) tiered {
	t := tiered{server: b.newServer()}
	create := []string{"pool", "create", "--force", "--yes", "--size", fmt.Sprint(ssdBytes), "--copies", fmt.Sprint(classCopies)}
	for i := range ssds {
		create = append(create, t.path(fmt.Sprint("ssd", i)))
	}
	for i := range disks {
		t.disks = append(t.disks, b.newHardDisk(i))
		create = append(create, t.disks[len(t.disks)-1].uri(""))
	}
	t.admin(create...)
	t.serve(false)
	return t
}

func (t tiered) remove() {
	t.server.remove()
	for _, d := range t.disks {
		d.stop(syscall.SIGKILL)
	}
}

// diskReads counts the model disks' reads during some work. It leaves out those of the label
// areas, where the pool looks at its ownership marks every two seconds whatever it does.
func (t tiered) diskReads(work func()) float64 {
	count := func() (reads float64) {
		for _, d := range t.disks {
			for line := range strings.Lines(string(must(os.ReadFile(d.image + ".requests")))) {
				var offset int64
				if n, _ := fmt.Sscanf(line, "read %d", &offset); n == 1 && offset >= label.AreaBytes && offset < hardDiskBytes-label.AreaBytes {
					reads++
				}
			}
		}
		return reads
	}
	before := count()
	work()
	return count() - before
}

// settle returns once the pool has had no job for two ticks.
func (t tiered) settle() {
	for calm := 0; calm < 8; time.Sleep(time.Second / 4) {
		if calm++; len(t.status().Jobs) > 0 {
			calm = 0
		}
	}
}

func (t tiered) stream(volume, options string) float64 {
	return fio(t.uri(volume), streamJob+options).mibPerSecond()
}

// flushedWrites returns how many a second the pool takes, each of new content.
func (t tiered) flushedWrites() float64 {
	return fio(t.uri("small"), flushedJob+fmt.Sprint("--runtime=2 --randseed=", time.Now().UnixNano())).perSecond()
}

// randomReads returns how many a second the pool answers, starting from a cold page cache.
func (t tiered) randomReads(bytes int64) float64 {
	t.chill()
	return fio(t.uri("disk"), randomReadJob+fmt.Sprint("--runtime=3 --size=", bytes)).perSecond()
}

// classes measures a pool of two SSD files and four model disks, beside a pool of either kind alone.
func (b *bench) classes() {
	d := b.newHardDisk(0)
	diskRate := fio(d.uri(""), "--rw=write --bs=4m --size=256m").mibPerSecond()
	diskReads := fio(d.uri(""), randomReadJob+"--runtime=1 --size=256m").perSecond()
	d.stop(syscall.SIGKILL)
	combined := diskRate * hardDisks / classCopies
	fmt.Printf("The hard disks are a model (%s), of %s MiB/s and %s random reads a second each.\n", hardDiskModel, number(diskRate), number(diskReads))
	header("Test", "Result", "Compared with", "Ratio")
	if b.wants("disks") {
		alone := b.newTiered(0, ssdBytes, hardDisks)
		alone.createVolume("disk", classDataBytes)
		rate := alone.stream("disk", "--rw=write --size=2g")
		row("New data in sequence, on the disks alone (MiB/s)", number(rate), "the disks' speed over the copies, "+number(combined), ratio(rate/combined))
		alone.remove()
	}
	if !slices.ContainsFunc([]string{"stream", "flush", "cold", "hot"}, b.wants) {
		return
	}
	mixed, ssds := b.newTiered(2, ssdBytes, hardDisks), b.newTiered(2, 4*ssdBytes, 0) // large enough for the same size of segment
	mixed.fill(combined)
	if b.wants("flush") {
		mixed.compareFlushes(ssds)
	}
	if b.wants("cold") {
		mixed.readCold(diskRate)
	}
	if b.wants("hot") {
		mixed.compareHotSet(ssds)
	}
	mixed.admin("check")
	mixed.remove()
}

// fill writes the pool's data, and then the same again.
func (t tiered) fill(combined float64) {
	t.createVolume("disk", classDataBytes)
	t.createVolume("twin", classDataBytes)
	first := fmt.Sprint("--rw=write --randseed=1 --size=", ssdBytes)
	rest := fmt.Sprint("--rw=write --randseed=2 --offset=", ssdBytes, " --size=", classDataBytes-ssdBytes)
	var burst, sustained float64
	reads := t.diskReads(func() { burst, sustained = t.stream("disk", first), t.stream("disk", rest) })
	row("New data in sequence, as much as the SSDs hold (MiB/s)", number(burst), "", "")
	row("Three times as much again, straight after (MiB/s)", number(sustained), "the disks' speed over the copies, "+number(combined), ratio(sustained/combined))
	row("Disk reads while that is written", number(reads), "", "")
	if t.settle(); !t.wants("stream") {
		return
	}
	before := t.status().UniqueBytes
	reads = t.diskReads(func() { _, _ = t.stream("twin", first), t.stream("twin", rest) })
	if added := t.status().UniqueBytes - before; added != 0 {
		check(fmt.Errorf("the duplicate data added %d bytes", added))
	}
	row("Disk reads for the same data again", number(reads), "", "")
}

// compareFlushes takes turns between the pools. To have data moving down, it writes some and pins it to the disks.
func (t tiered) compareFlushes(ssds tiered) {
	t.createVolume("small", ssdBytes)
	ssds.createVolume("small", ssdBytes)
	var alone, still, moving, down []float64
	for round := range t.rounds {
		name := fmt.Sprint("sinking", round)
		t.createVolume(name, ssdBytes)
		t.stream(name, fmt.Sprint("--rw=write --size=288m --randseed=", 10+round))
		t.settle()
		alone, still = append(alone, ssds.flushedWrites()), append(still, t.flushedWrites())
		var result fioResult
		before := t.status().Classes.DemotedBytes
		took := seconds(func() {
			result = fioDuring(t.uri("small"), flushedJob+fmt.Sprint("--runtime=600 --randseed=", 30+round), func() {
				t.admin("volume", "set", name, "--class", "slow")
				for moved := int64(0); moved < 224*mib; moved = t.status().Classes.DemotedBytes - before {
					time.Sleep(time.Second / 2)
				}
			})
		})
		moving, down = append(moving, result.perSecond()), append(down, float64(t.status().Classes.DemotedBytes-before)/mib/took)
		t.admin("volume", "delete", name, "--yes")
	}
	base := "the SSDs alone, " + number(median(alone))
	row("Flushed 4 KiB writes a second", number(median(still)), base, ratio(median(still)/median(alone)))
	row("The same while "+number(median(down))+" MiB/s move down", number(median(moving)), base, ratio(median(moving)/median(alone)))
}

// readCold reads what was written after the SSDs were full, which is on the disks.
func (t tiered) readCold(diskRate float64) {
	t.stop(syscall.SIGTERM)
	t.start()
	rate := t.stream("disk", fmt.Sprint("--rw=read --offset=", ssdBytes, " --size=", ssdBytes))
	row("Cold read in sequence (MiB/s)", number(rate), "one disk, "+number(diskRate), ratio(rate/diskRate))
	var result fioResult
	reads := t.diskReads(func() {
		result = fio(t.uri("disk"), randomReadJob+fmt.Sprint("--runtime=15 --offset=", ssdBytes, " --size=", classDataBytes-ssdBytes))
	})
	row("Disk reads for each cold random read", fmt.Sprintf("%.2f", reads/result.Read.IOs), "", "")
}

// compareHotSet reads half as much as the SSDs have room for at random, until the disks are left alone.
func (t tiered) compareHotSet(ssds tiered) {
	before := t.status().Classes
	bytes := before.FastCapacityBytes / 2 &^ (mib - 1)
	ssds.createVolume("disk", bytes)
	ssds.stream("disk", fmt.Sprint("--rw=write --size=", bytes))
	began := time.Now()
	for reads := 1.0; reads > 0 && time.Since(began) < 5*time.Minute; {
		reads = t.diskReads(func() { fio(t.uri("disk"), randomReadJob+fmt.Sprint("--runtime=5 --size=", bytes)) })
	}
	took := time.Since(began).Seconds()
	var alone, hot []float64
	for range t.rounds {
		alone, hot = append(alone, ssds.randomReads(bytes)), append(hot, t.randomReads(bytes))
	}
	row(fmt.Sprintf("Random reads a second of a hot set of %s MiB, after %s s", number(float64(bytes)/mib), number(took)),
		number(median(hot)), "the SSDs alone, "+number(median(alone)), ratio(median(hot)/median(alone)))
	row("MiB that came up for it", number(float64(t.status().Classes.PromotedBytes-before.PromotedBytes)/mib), "", "")
}
