package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"dedupvol/internal/pool"
)

// space measures what recompression and deduplication save on real files, and how fast a scrub is.
func (b *bench) space() {
	if b.wants("scrub") {
		var rates []float64
		s := b.newPool(32*gib, false)
		s.createVolume("disk", gib)
		fio(s.uri("disk"), "--rw=write --bs=1m --iodepth=8"+size(gib))
		s.admin("scrub") // fills the page cache
		for range b.rounds {
			time.Sleep(2 * time.Second) // a busy pool is scrubbed on one core
			rates = append(rates, gib/mib/seconds(func() { s.admin("scrub") }))
		}
		s.remove()
		header("Scrub of 1 GiB in the page cache (MiB/s)")
		row(number(median(rates)))
	}
	if b.wants("recompress") {
		s := b.newPool(32*gib, false)
		s.admin("volume", "import", "disk", b.image())
		s.admin("gc")
		before := float64(s.status().StoredBytes)
		took := seconds(func() { s.admin("gc", "--recompress") })
		after := float64(s.status().StoredBytes)
		var again pool.GCReport
		check(json.Unmarshal([]byte(s.admin("gc", "--recompress", "--json")), &again))
		s.remove()
		header("An ext4 image, stored with MinLZ (MiB)", "After `gc --recompress`", "Saved", "Seconds", "Bytes that a second run moves")
		row(number(before/mib), number(after/mib), fmt.Sprintf("%.1f%%", 100*(1-after/before)), number(took), fmt.Sprint(again.MovedBytes))
	}
	if b.wants("idle") {
		b.idlePacking()
	}
	if b.wants("index") {
		b.cappedIndex()
	}
}

// idlePacking measures what a server saves on real files by itself.
func (b *bench) idlePacking() {
	s := b.newPool(32*gib, true)
	defer s.remove()
	s.admin("volume", "import", "disk", b.image())
	s.admin("gc")
	s.stop(syscall.SIGTERM) // so that the first round lists the whole image
	s.start()
	before, written, cpu := s.status(), s.metric("device_written_bytes_total"), s.cpuTime()
	after := before
	took := seconds(func() {
		for deadline := time.Now().Add(time.Hour); after.RecompressedBytes < after.StoredBytes; after = s.status() {
			if time.Sleep(time.Second); time.Now().After(deadline) {
				check(fmt.Errorf("the idle server has packed only %d of %d bytes", after.RecompressedBytes, after.StoredBytes))
			}
		}
	})
	s.awaitQuiet()
	after = s.status()
	header("The image (MiB)", "Once the server was left idle", "Saved", "After seconds", "CPU (s)", "Written for it (MiB)")
	row(number(float64(before.StoredBytes)/mib), number(float64(after.StoredBytes)/mib), fmt.Sprintf("%.1f%%", 100*(1-float64(after.StoredBytes)/float64(before.StoredBytes))),
		number(took), number((s.cpuTime() - cpu).Seconds()), number((s.metric("device_written_bytes_total")-written)/mib))
}

// relatedImages returns ext4 images that have some trees in common, each among others.
func (b *bench) relatedImages() (images []string) {
	goRoot := strings.TrimSpace(output("go", "env", "GOROOT"))
	for i, trees := range [][]string{
		{goRoot + "/src", "/usr/bin", "/usr/sbin"}, {"/usr/bin", "/usr/include", goRoot + "/pkg"}, {goRoot + "/pkg", goRoot + "/src", "/usr/sbin", "/usr/include"},
	} {
		image, tree := filepath.Join(b.dir, fmt.Sprint("related", i)), filepath.Join(b.dir, "tree")
		check(os.Mkdir(tree, 0o700))
		output("cp", append([]string{"-a", "--target-directory", tree}, trees...)...)
		output("mkfs.ext4", "-q", "-d", tree, image, fmt.Sprint(peerDiskBytes/kib, "k"))
		check(os.RemoveAll(tree))
		images = append(images, image)
	}
	return images
}

// cappedIndex measures what a cap on the index's memory costs in deduplication. The server is
// restarted before each image, so that it remembers nothing of the one before.
func (b *bench) cappedIndex() {
	images := b.relatedImages()
	load := func(requestBytes int, serveFlags ...string) pool.Status {
		s := b.newPool(32*gib, false)
		defer s.remove()
		command := slices.Concat(s.command, serveFlags)
		for i, image := range images {
			s.stop(syscall.SIGTERM)
			s.start(command...)
			s.createVolume(fmt.Sprint("image", i), peerDiskBytes)
			output("nbdcopy", "--flush", fmt.Sprint("--request-size=", requestBytes), image, s.uri(fmt.Sprint("image", i)))
		}
		s.admin("gc")
		status := s.status()
		if status.IndexCapped != (len(serveFlags) > 0) {
			check(fmt.Errorf("with %q, index_capped is %v", serveFlags, status.IndexCapped))
		}
		return status
	}
	exact := load(256 * kib)
	header("Cap on "+number(float64(exact.IndexNeededBytes)/kib)+" KiB of filters", "Requests (KiB)", "Saved (MiB)", "Of the ideal")
	row("None", "256", number(float64(exact.DeduplicatedBytes)/mib), "100%")
	for _, c := range []struct{ oneIn, requestBytes int }{{8, 256 * kib}, {8, 4 * kib}, {32, 256 * kib}} {
		saved := float64(load(c.requestBytes, fmt.Sprint("--index-memory=", exact.IndexNeededBytes/int64(c.oneIn))).DeduplicatedBytes)
		row(fmt.Sprint("1/", c.oneIn), fmt.Sprint(c.requestBytes/kib), number(saved/mib), fmt.Sprintf("%.1f%%", 100*saved/float64(exact.DeduplicatedBytes)))
	}
}
