package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	randomJob = "--bs=4k --iodepth=32 --norandommap --randrepeat=0"
	// randomWriteBytes takes in eight checkpoints, and so a merge of every partition.
	randomWriteBytes = 2 * gib
	coldReads        = 20_000
	ancestors        = 20
)

var randomRows = []string{
	"4 KiB random reads, depth 32 (/s)", "4 KiB random writes, depth 32 (/s)", "Metadata bytes written for each of those",
	"Longest wait during random writes (ms)", "Pages from the disk for a cold random read", "The same of a clone with 20 ancestors",
}

// randomCosts returns a figure for each of randomRows, over the whole of a full volume.
func (s *server) randomCosts(volume string, bytes int64) []float64 {
	var reads []float64
	s.awaitQuiet()
	s.warm()
	for range s.rounds {
		reads = append(reads, fio(s.uri(volume), "--rw=randread --time_based --runtime=5 "+randomJob).perSecond())
	}
	// What fio writes neither compresses nor repeats, so the rest is metadata.
	before := s.metric("device_written_bytes_total")
	writes := fio(s.uri(volume), fmt.Sprintf("--rw=randwrite --io_size=%d %s", randomWriteBytes/int64(s.shrink), randomJob))
	s.awaitQuiet()
	metadata := (s.metric("device_written_bytes_total") - before - writes.Write.Bytes) / writes.Write.IOs
	wait := s.longestWait(func() { fio(s.uri(volume), "--rw=randwrite --time_based --runtime=10 "+randomJob) })
	return []float64{median(reads), writes.perSecond(), metadata, wait, s.coldReadPages(volume, bytes), s.deepCloneReadPages(volume, bytes)}
}

// deepCloneReadPages is coldReadPages for the last of a chain of clones, which it then deletes.
func (s *server) deepCloneReadPages(volume string, bytes int64) float64 {
	var clones []string
	last := volume
	for i := range ancestors {
		clones = append(clones, fmt.Sprint("clone", i))
		s.admin("snapshot", "create", last+"@origin")
		s.admin("snapshot", "clone", last+"@origin", clones[i])
		last = clones[i]
		s.use(last, func(d disk) { d.scatterOver(bytes, 16*mib/s.shrink) })
	}
	pages := s.coldReadPages(last, bytes)
	for _, clone := range slices.Backward(clones) {
		s.admin("volume", "delete", "--recursive", clone)
	}
	s.admin("snapshot", "delete", volume+"@origin")
	return pages
}

// coldReadPages restarts the server with an empty page cache, and returns how many pages the
// kernel fetches for each of the first random reads. That includes the filters and fence keys.
func (s *server) coldReadPages(volume string, bytes int64) float64 {
	s.awaitQuiet()
	s.stop(syscall.SIGTERM)
	s.chill()
	s.start()
	check(s.dial(volume).Close())
	before := s.fetchedBytes()
	result := fio(s.uri(volume), fmt.Sprintf("--rw=randread --size=%d --number_ios=%d %s", bytes, coldReads, randomJob))
	return (s.fetchedBytes() - before) / blockBytes / result.Read.IOs
}

// fetchedBytes returns how much the kernel has read from storage for the server.
func (s *server) fetchedBytes() float64 {
	counts := must(os.ReadFile(fmt.Sprintf("/proc/%d/io", s.process.Process.Pid)))
	return must(strconv.ParseFloat(string(regexp.MustCompile(`(?m)^read_bytes: (\d+)`).FindSubmatch(counts)[1]), 64))
}

// warm reads the first device into the page cache, as far as that has room.
func (s *server) warm() {
	f := must(os.Open(s.path("dev1")))
	defer f.Close()
	for end := int64(0); ; {
		start, err := f.Seek(end, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			return
		}
		check(err)
		end = must(f.Seek(start, unix.SEEK_HOLE))
		must(io.Copy(io.Discard, io.NewSectionReader(f, start, end-start)))
	}
}
