package integration

import (
	"path/filepath"
	"testing"
)

func TestBlocksMoveOnANearlyFullHost(t *testing.T) {
	t.Parallel()
	if !inMountNamespace(t) {
		return
	}
	host := smallHost(t, 180*mib)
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

func TestADrainedFileShrinksAfterARestart(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, 256*mib)
	p.load("disk", randomBytes(1, 64*mib))
	p.run("device", "add", "--size", "256M", p.path("second"))
	p.run("migrate", "--from", "dev1")
	p.restart()
	p.server.await("the file to shrink", func() bool { return diskUsage(t, p.devices[0]) < 4*mib })
}
