package main

import (
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"
)

const peerDiskBytes = 2 * gib

type peerJob struct {
	key, title string
	measure    func(s *server) float64
	lowerWins  bool
	storing    bool // it means nothing for a server that stores nothing
	// blocks, if set, turns the result into the blocks that the job wrote.
	blocks func(result float64) float64
}

func throughput(options string) func(*server) float64 {
	return func(s *server) float64 { return fio(s.uri(""), options).mibPerSecond() }
}

func rate(options string) func(*server) float64 {
	return func(s *server) float64 { return fio(s.uri(""), options+" --time_based --runtime=3").perSecond() }
}

func cold(measure func(*server) float64) func(*server) float64 {
	return func(s *server) float64 {
		s.chill()
		return measure(s)
	}
}

// peerJobs run in this order on one disk. Each write job has a seed of its
// own, except the second, which repeats the first.
func peerJobs(image func() string) []peerJob {
	const random = "--bs=4k --iodepth=32 --norandommap"
	gibibyte := func(float64) float64 { return gib / (4 * kib) }
	copyImage := func(from, to string) float64 {
		return float64(must(os.Stat(image())).Size()) / mib / seconds(func() { output("nbdcopy", "--flush", from, to) })
	}
	return []peerJob{
		{key: "write", title: "1 MiB sequential write, depth 8, new data (MiB/s)", blocks: gibibyte, measure: throughput("--rw=write --bs=1m --iodepth=8 --size=1g --randseed=1")},
		{key: "again", title: "The same data again, at another offset (MiB/s)", blocks: gibibyte, measure: throughput("--rw=write --bs=1m --iodepth=8 --size=1g --offset=1g --randseed=1")},
		{key: "firstread", title: "1 MiB sequential read, depth 8, first pass (MiB/s)", measure: throughput("--rw=read --bs=1m --iodepth=8 --size=2g")},
		{key: "read", title: "The same, warm (MiB/s)", measure: throughput("--rw=read --bs=1m --iodepth=8 --size=2g --loops=3")},
		{key: "randread", title: "4 KiB random read, depth 32 (/s)", measure: rate("--rw=randread " + random)},
		{key: "randread4", title: "The same on four connections (/s)", measure: rate("--rw=randread --numjobs=4 " + random)},
		{key: "randwrite", title: "4 KiB random write, depth 32 (/s)", blocks: func(perSecond float64) float64 { return 3 * perSecond }, measure: rate("--rw=randwrite --randseed=2 " + random)},
		{key: "randwrite4", title: "The same on four connections (/s)", measure: rate("--rw=randwrite --numjobs=4 --randseed=3 " + random)},
		{key: "tail", title: "p99.9 latency of 4 KiB random writes, depth 32 (µs)", lowerWins: true, measure: func(s *server) float64 {
			return fio(s.uri(""), "--rw=randwrite --randseed=4 --time_based --runtime=5 "+random).microseconds(99.9)
		}},
		{key: "flush", title: "4 KiB write and flush, depth 1 (/s)", measure: rate("--rw=randwrite --bs=4k --iodepth=1 --fsync=1 --randseed=5")},
		{key: "coldread", title: "1 MiB sequential read after those writes, cold page cache (MiB/s)", measure: cold(throughput("--rw=read --bs=1m --iodepth=8 --size=1g")), storing: true},
		{key: "coldrand", title: "4 KiB random read, cold page cache (/s)", storing: true, measure: cold(func(s *server) float64 {
			return fio(s.uri(""), "--rw=randread --size=1g --number_ios=30000 "+random).perSecond()
		})},
		{key: "copyin", title: "nbdcopy of an ext4 image in (MiB/s)", measure: func(s *server) float64 { return copyImage(image(), s.uri("")) }},
		{key: "copyout", title: "nbdcopy of the disk out, warm (MiB/s)", storing: true, measure: func(s *server) float64 {
			copyImage(s.uri(""), "null:")
			return copyImage(s.uri(""), "null:")
		}},
	}
}

func (b *bench) startDedupvol() *server {
	s := b.newPool(32*gib, false)
	s.createVolume("disk", peerDiskBytes)
	return s
}

func (b *bench) startPeer(name string) *server {
	if name == "dedupvol" {
		return b.startDedupvol()
	}
	s := b.newServer()
	disk, socket := s.path("disk"), s.path("nbd.sock")
	switch name {
	case "nbdkit file":
		output("truncate", "--size", fmt.Sprint(peerDiskBytes), disk)
		s.start("nbdkit", "--foreground", "--unix", socket, "file", disk)
	case "qemu-nbd qcow2":
		output("qemu-img", "create", "-q", "-f", "qcow2", disk, fmt.Sprint(peerDiskBytes))
		s.start("qemu-nbd", "--persistent", "--shared=8", "--discard=unmap", "--format=qcow2", "--socket", socket, disk)
	default:
		s.start("nbdkit", "--foreground", "--unix", socket, "null", fmt.Sprint(peerDiskBytes))
	}
	return s
}

// image returns an ext4 image of real files: the Go tree and the system's programs.
func (b *bench) image() string {
	image, tree := filepath.Join(b.dir, "ext4.img"), filepath.Join(b.dir, "tree")
	if _, err := os.Stat(image); err != nil {
		check(os.Mkdir(tree, 0o700))
		output("cp", "-a", strings.TrimSpace(output("go", "env", "GOROOT"))+"/.", "/usr/bin", "/usr/sbin", tree)
		output("mkfs.ext4", "-q", "-d", tree, image, fmt.Sprint(peerDiskBytes/kib, "k"))
		check(os.RemoveAll(tree))
		output("sync")
	}
	return image
}

// peerFigures has each round's figure, by the server's name and the job's key.
type peerFigures map[[2]string][]float64

// runPeerJobs adds one round on a new server to results, and its processor time for each block to costs.
func (b *bench) runPeerJobs(name string, s *server, jobs []peerJob, results, costs peerFigures) {
	defer s.remove()
	for _, job := range jobs {
		if key := [2]string{name, job.key}; b.wants(job.key) && (name != "nbdkit null" || !job.storing) {
			if job.key == "write" {
				s.touchMemory()
			}
			cpu := s.cpuTime()
			result := job.measure(s)
			if results[key] = append(results[key], result); job.blocks != nil {
				costs[key] = append(costs[key], (s.cpuTime()-cpu).Seconds()*1e6/job.blocks(result))
			}
			log.Printf("round %d, %s, %s: %s", len(results[key]), name, job.key, number(result))
		}
	}
}

func (b *bench) peers() {
	names, jobs := []string{"dedupvol", "nbdkit file", "qemu-nbd qcow2", "nbdkit null"}, peerJobs(b.image)
	if b.wants("copyin") {
		b.image()
	}
	if pair := b.variants(); pair != nil {
		b.compareVariants(pair, jobs)
		return
	}
	results, costs := peerFigures{}, peerFigures{}
	var disk []float64
	for range b.rounds {
		if path := filepath.Join(b.dir, "direct"); b.wants("write") {
			disk = append(disk, fioDirect(path, "--rw=write --bs=1m --iodepth=8 --size=1g").mibPerSecond())
			check(os.Remove(path))
		}
		for _, name := range names {
			b.runPeerJobs(name, b.startPeer(name), jobs, results, costs)
		}
	}
	header(append(append([]string{"Job"}, names...), "To the faster peer", "To nbdkit null")...)
	bars, tics := series{name: "dedupvol / faster peer"}, []string{}
	for _, job := range jobs {
		if !b.wants(job.key) {
			continue
		}
		cells, medians := []string{job.title}, make([]float64, len(names))
		for i, name := range names {
			if cells = append(cells, ""); results[[2]string{name, job.key}] != nil {
				medians[i] = median(results[[2]string{name, job.key}])
				cells[i+1] = number(medians[i])
			}
		}
		lead := medians[0] / max(medians[1], medians[2])
		if job.lowerWins {
			lead = min(medians[1], medians[2]) / medians[0]
		}
		toNull := ""
		if !job.storing && !job.lowerWins {
			toNull = ratio(medians[0] / medians[3])
		}
		row(append(cells, ratio(lead), toNull)...)
		tics = append(tics, fmt.Sprintf("%q %d", job.key, len(tics)))
		bars.add(float64(len(tics)-1), lead)
	}
	if len(disk) > 0 {
		header("1 MiB sequential write, depth 8 (MiB/s)", "The disk itself, with O_DIRECT", "To the disk", "To the slower of it and nbdkit null")
		ours, null := median(results[[2]string{names[0], "write"}]), median(results[[2]string{names[3], "write"}])
		row(number(ours), number(median(disk)), ratio(ours/median(disk)), ratio(ours/min(median(disk), null)))
	}
	header(append([]string{"Server CPU time for each 4 KiB (µs)"}, names...)...)
	for _, job := range jobs {
		if cells := []string{job.key}; job.blocks != nil && b.wants(job.key) {
			for _, name := range names {
				cells = append(cells, number(median(costs[[2]string{name, job.key}])))
			}
			row(cells...)
		}
	}
	if b.only == "" {
		b.plot("peers", panel{"Ratio to the faster peer (higher is better)", "", "boxes;set style fill solid 0.5\nset boxwidth 0.7\nunset key\n" +
			"set arrow from graph 0,first 1 to graph 1,first 1 nohead\nset xtics rotate by -45 (" + strings.Join(tics, ",") + ")", []series{bars}})
	}
}
