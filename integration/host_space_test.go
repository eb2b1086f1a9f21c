package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

func TestBlocksMoveOnANearlyFullHost(t *testing.T) {
	t.Parallel()
	if !inMountNamespace(t) {
		return
	}
	host := mountSmall(t, scratch(t), 180*mib)
	p := poolDirectory(t)
	p.run("pool", "create", "--size", "400M", filepath.Join(host, "first"))
	p.serve()
	data := randomBytes(1, 128*mib)
	p.load("disk", data)
	p.run("device", "add", "--size", "400M", filepath.Join(host, "second"))

	reader := launch(t, "fio", "--name=reader", "--ioengine=nbd", "--uri="+p.uri("disk"), "--rw=randread", "--rate_iops=50", "--time_based", "--runtime=600")
	p.server.await("the reader", func() bool { return len(p.status().Clients) > 0 })
	p.run("migrate", "--from", "dev1")
	p.wantDrained("dev1")

	// A quarter of each segment dies, so gc moves all the rest.
	c := p.dial("disk")
	for off := int64(0); off < int64(len(data)); off += 256 << 10 {
		must(t, c.trim(off, 64<<10))
		clear(data[off:][:64<<10])
	}
	p.run("gc")
	reader.kill()
	p.wantContent("disk", data)
}

// onTightHost serves a volume from a pool of files, and leaves their host that much free space.
// The pool's last device is empty.
func onTightHost(t *testing.T, copies int, deviceSize string, data []byte, freeBytes int64) *pool {
	host := mountSmall(t, scratch(t), 400*mib)
	p := poolDirectory(t)
	create := []string{"pool", "create", "--size", deviceSize, "--copies", fmt.Sprint(copies)}
	for n := range copies {
		create = append(create, filepath.Join(host, fmt.Sprint("file", n)))
	}
	p.run(create...)
	p.serve()
	p.load("disk", data)
	p.run("device", "add", "--size", deviceSize, filepath.Join(host, "spare"))
	p.restart() // so that the pool counts as idle
	var stat syscall.Statfs_t
	must(t, syscall.Statfs(host, &stat))
	run(t, "fallocate", "--length", fmt.Sprint(int64(stat.Bavail)*stat.Frsize-freeBytes), filepath.Join(host, "ballast"))
	return p
}

func TestADrainFitsIntoAFewSegmentsOfItsHost(t *testing.T) {
	t.Parallel()
	if !inMountNamespace(t) {
		return
	}
	data := randomBytes(1, 120*mib)
	for copies, freeBytes := range map[int]int64{1: 21 * mib, 2: 33 * mib} {
		p := onTightHost(t, copies, "4G", data, freeBytes)
		p.run("migrate", "--from", "dev1")
		p.run("snapshot", "create", "disk@writable")
		p.wantContent("disk", data)
	}
}

func TestADrainLeavesItsHostRoomForCheckpoints(t *testing.T) {
	t.Parallel()
	if !inMountNamespace(t) {
		return
	}
	data := randomBytes(1, 120*mib)
	for copies, freeBytes := range map[int]int64{1: 3 * mib, 2: 4 * mib} {
		p := onTightHost(t, copies, "300M", data, freeBytes)
		for range 30 {
			drain := p.launch("migrate", "--from", "dev1")
			if drain.wait() == 0 {
				break
			}
			wantWords(t, drain.printed(), "the file system under a device file is full")
		}
		if s := p.status(); slices.ContainsFunc(s.Devices, func(d deviceStatus) bool { return d.State == "missing" }) {
			t.Errorf("with %d copies, a sound device was dropped: %+v", copies, s)
		}
		p.run("snapshot", "create", "disk@writable")
		p.wantContent("disk", data)
	}
}

func TestADrainedFileShrinksAfterARestart(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, 256*mib)
	p.load("disk", randomBytes(1, 64*mib))
	p.run("device", "add", "--size", "256M", p.path("second"))
	p.run("migrate", "--from", "dev1")
	p.restart()
	p.server.await("the file to shrink", func() bool { return diskUsage(t, p.devices[0]) < 4*mib })
}

func TestHostFileSystemFills(t *testing.T) {
	t.Parallel()
	if !inMountNamespace(t) {
		return
	}
	host := mountSmall(t, scratch(t), 192*mib)
	ballast := writeFile(t, filepath.Join(host, "ballast"), make([]byte, 96*mib))

	p := poolDirectory(t)
	p.run("pool", "create", "--size", "1G", filepath.Join(host, "disk.img"))
	p.serve()
	p.createVolume("disk", gib)
	c := p.dial("disk")
	stream, flushed := noise(1), int64(0)
	var err error
	for err == nil {
		if err = c.writeFUA(flushed, take(stream, mib)); err == nil {
			flushed += mib
		}
	}
	wantErrno(t, err, syscall.ENOSPC)
	if flushed < 32*mib {
		t.Errorf("only %d bytes fitted into 96 MiB", flushed)
	}
	c.wantNoise(0, flushed, 1)
	wantWords(t, p.server.printed(), "file system", "disk.img")

	p.crashAndRestart()
	c = p.dial("disk")
	c.wantNoise(0, flushed, 1)

	must(t, os.Remove(ballast))
	more := randomBytes(2, 16*mib)
	must(t, c.writeFUA(512*mib, more))
	c.wantData(512*mib, more)
}

func TestAServerThatWaitsForRoomAnswersAndStops(t *testing.T) {
	t.Parallel()
	full := filepath.Join(scratch(t), "full")
	p := poolOn(nbdkitFile(t, 64*mib, "error", "error-pwrite=ENOSPC", "error-pwrite-rate=1", "error-pwrite-file="+full))
	data := randomBytes(1, 4*mib)
	p.load("disk", data)
	c := p.dial("disk")
	must(t, c.write(0, data[mib:][:mib])) // so that the figures are out of date
	copy(data, data[mib:][:mib])
	writeFile(t, full, nil)
	gc := p.launch("gc")
	p.server.await("the wait for room", func() bool { return strings.Contains(p.server.printed(), "waits for room") })

	for _, command := range [][]string{
		{"check"}, {"scrub"}, {"gc"}, {"defrag", "disk"}, {"owners", "dev1"}, {"device", "map", "dev1"},
		{"device", "add", "--size", "64M", p.path("second")}, {"device", "clear", "dev1"}, {"migrate", "--from", "dev1", "--dry-run"},
		{"pool", "set", "--compression", "none"}, {"access", "grant", "user:nobody", "disk"}, {"snapshot", "create", "disk@new"},
	} {
		p.launch(command...).fails("the storage under dev1 is full")
	}
	_ = gc.cmd.Process.Signal(syscall.SIGTERM) // it has been refused already, if the server's own work began the wait
	gc.fails("is full")

	wantWords(t, p.run("status"), "the storage under dev1 is full")
	wantWords(t, p.run("volume", "list"), "disk")
	c.wantData(0, data)
	p.server.signal(syscall.SIGTERM)
	p.server.fails("no space left")

	must(t, os.Remove(full))
	p.serve()
	p.wantContent("disk", data)
}
