package main

import (
	"fmt"
	"log"
	"syscall"
	"time"
)

const (
	sequentialRead = "--rw=read --bs=1m --iodepth=1 "
	randomRead     = "--rw=randread --bs=4k --iodepth=64 "
	// overwrite writes every block once, in random order.
	overwrite = "--rw=randwrite --bs=4k --iodepth=32 "

	localBytes, remoteBytes, cloneBytes = gib, 256 * mib, 32 * mib
	idleTime                            = 90 * time.Second
)

// figures collects named results over the rounds.
type figures map[string][]float64

func (f figures) add(name string, value float64) {
	f[name] = append(f[name], value)
	log.Printf("%s: %s", name, number(value))
}

func (f figures) compare(title, name, against, otherName string) {
	if f[name] != nil {
		row(title, number(median(f[name])), against, number(median(f[otherName])), ratio(median(f[name])/median(f[otherName])))
	}
}

func size(bytes int64) string { return fmt.Sprint(" --size=", bytes) }

// read measures sequential reads of fresh and aged volumes, with cold caches.
func (b *bench) read() {
	f := figures{}
	if b.store == "ceph" {
		b.store = b.cephStore()
	}
	for range b.rounds {
		if b.wants("local") {
			b.readLocal(f)
		}
		if b.wants("remote") {
			b.readRemote(f)
		}
	}
	header("1 MiB sequential read, depth 1, cold", "MiB/s", "Against", "MiB/s", "Ratio")
	f.compare("Local, fresh", "fresh", "the disk, with O_DIRECT", "disk")
	f.compare("Local, aged", "aged", "the disk's 4 KiB random reads, depth 64", "disk at random")
	f.compare("The same, after that read and 90 s of idleness", "arranged", "fresh", "fresh")
	f.compare("Remote, fresh", "remote fresh", "the store, read directly", "store")
	f.compare("Remote, aged", "remote aged", "the store's 4 KiB random reads, depth 64", "store at random")
	if f["clone"] != nil {
		header("Remote, 4 KiB random reads of a clone after its origin was read, depth 1 (/s)", "Bytes read from the device")
		row(number(median(f["clone"])), number(median(f["clone's device bytes"])))
	}
}

// coldRead restarts the server and empties the page cache before it reads.
func (s *server) coldRead(bytes int64) float64 {
	s.stop(syscall.SIGTERM)
	s.chill()
	s.touchMemory()
	s.start()
	return fio(s.uri("disk"), sequentialRead+size(bytes)).mibPerSecond()
}

func (b *bench) readLocal(f figures) {
	s := b.newPool(32*gib, false)
	defer s.remove()
	fioDirect(s.path("direct"), "--rw=write --bs=1m --iodepth=8"+size(localBytes))
	f.add("disk", fioDirect(s.path("direct"), sequentialRead+size(localBytes)).mibPerSecond())
	f.add("disk at random", fioDirect(s.path("direct"), randomRead+size(localBytes)).mibPerSecond())
	s.createVolume("disk", localBytes)
	fio(s.uri("disk"), "--rw=write --bs=1m --iodepth=8 --randseed=1"+size(localBytes))
	f.add("fresh", s.coldRead(localBytes))
	fio(s.uri("disk"), overwrite+"--randseed=2"+size(localBytes))
	f.add("aged", s.coldRead(localBytes))
	time.Sleep(idleTime)
	f.add("arranged", s.coldRead(localBytes))
}

func (b *bench) readRemote(f figures) {
	uri := b.store
	if uri == "" {
		store := b.newServer()
		defer store.remove()
		output("truncate", "--size", fmt.Sprint(8*gib), store.path("disk"))
		store.start("nbdkit", "--foreground", "--unix", store.path("nbd.sock"), "--filter=delay", "file", store.path("disk"), "rdelay=2ms")
		uri = store.uri("")
	}
	fio(uri, "--rw=write --bs=1m --iodepth=8"+size(remoteBytes))
	f.add("store", fio(uri, sequentialRead+size(remoteBytes)).mibPerSecond())
	f.add("store at random", fio(uri, randomRead+"--time_based --runtime=3"+size(remoteBytes)).mibPerSecond())

	s := b.newServer()
	defer s.remove()
	s.admin("pool", "create", "--force", uri)
	s.serve(true)
	s.createVolume("disk", remoteBytes)
	fio(s.uri("disk"), "--rw=write --bs=1m --iodepth=8 --randseed=1"+size(remoteBytes))
	f.add("remote fresh", s.coldRead(remoteBytes))

	s.admin("snapshot", "create", "disk@base")
	s.admin("snapshot", "clone", "disk@base", "clone")
	s.coldRead(cloneBytes)
	time.Sleep(3 * time.Second) // the counting after the snapshot reads metadata
	before := s.metric("device_read_bytes_total")
	f.add("clone", fio(s.uri("clone"), "--rw=randread --bs=4k --iodepth=1"+size(cloneBytes)).perSecond())
	f.add("clone's device bytes", s.metric("device_read_bytes_total")-before)

	fio(s.uri("disk"), overwrite+"--randseed=2"+size(remoteBytes))
	f.add("remote aged", s.coldRead(remoteBytes))
}
