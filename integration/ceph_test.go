//go:build ceph

// This test starts a real Ceph cluster, which is too heavy for CI: make test-ceph.

package integration

import (
	"net"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

type cephCluster struct {
	t   *testing.T
	dir string
}

func newCephCluster(t *testing.T) cephCluster {
	t.Helper()
	c := cephCluster{t, scratch(t)}
	_, port, err := net.SplitHostPort(loopbackAddress(t))
	must(t, err)
	t.Setenv("CEPH_CONF", c.dir+"/ceph.conf")
	daemons := launch(t, absolute(t, "testdata/ceph-cluster"), c.dir, port)
	daemons.await("the cluster", func() bool { return strings.Contains(daemons.stdout.String(), "ready") })
	return c
}

// gateway serves the image as the manual's recipe does.
func (c cephCluster) gateway(socket string) store {
	c.t.Helper()
	must(c.t, os.RemoveAll(socket))
	s := store{launch(c.t, "qemu-nbd", "--persistent", "--format", "raw", "--discard", "unmap", "--socket", socket, "rbd:rbd/store"), socket}
	s.awaitSocket(socket)
	return s
}

func (c cephCluster) killOSD() {
	c.t.Helper()
	pid, err := strconv.Atoi(strings.TrimSpace(string(readFile(c.t, c.dir+"/osd.0.pid"))))
	must(c.t, err)
	must(c.t, syscall.Kill(pid, syscall.SIGKILL))
}

// amidVerifiedWrites runs an event in the middle of verified writes, which go on until it is over.
func (p *pool) amidVerifiedWrites(event func()) {
	p.t.Helper()
	stop := p.path("stop")
	must(p.t, os.RemoveAll(stop))
	load := launch(p.t, "sh", "-ec", `
		round() {
			fio --name=verify --ioengine=nbd --uri="$1" --iodepth=32 --size=32M --bs=16k --rw=randwrite --fsync=256 \
				--randrepeat=0 --verify=crc32c --verify_backlog=256 --verify_fatal=1 --verify_state_save=0 --end_fsync=1
		}
		round "$1"; echo loaded
		until [ -e "$2" ]; do round "$1"; done
		round "$1"`, "sh", p.uri("busy"), stop)
	load.await("the first round", func() bool { return strings.Contains(load.stdout.String(), "loaded\n") })
	event()
	writeFile(p.t, stop, nil)
	load.exits(0)
}

func TestPoolOnCeph(t *testing.T) {
	cluster := newCephCluster(t)
	run(t, "rbd", "create", "--size", "1G", "rbd/store")
	first, second := cluster.gateway(cluster.dir+"/first"), cluster.gateway(cluster.dir+"/second")
	restartGateway := func() {
		first.kill()
		first = cluster.gateway(first.socket)
	}
	p := newPool(t, 2, 256*mib)
	exports := p.history(16 * mib)
	p.createVolume("busy", 32*mib)
	step := func(name string, event func()) {
		t.Log(name)
		p.amidVerifiedWrites(event)
		p.wantContents(exports)
	}

	step("the recipe", func() {
		p.run("device", "add", "--name", "store", first.uri())
		p.run("migrate", "--from", "dev1", "--from", "dev2")
		p.run("device", "remove", "dev1")
		p.run("device", "remove", "dev2")
	})
	step("an OSD is killed", cluster.killOSD)
	step("the gateway restarts", func() {
		restartGateway()
		p.awaitLog("connected again")
	})
	step("a second opener", func() { poolDirectory(t).launch("pool", "import", second.uri()).fails(p.ownerWords()...) })
	step("the image grows", func() {
		run(t, "rbd", "resize", "--size", "2G", "rbd/store")
		restartGateway() // qemu-nbd learns an image's size only when it starts
		p.run("device", "resize", "store", "--size", "2G")
	})
	if size := p.device("store").SizeBytes; size != 2*gib {
		t.Errorf("the device has %d bytes after growing", size)
	}
	if warnings := p.status().Warnings; len(warnings) > 0 {
		t.Errorf("warnings: %q", warnings)
	}
	p.run("scrub")

	t.Log("the server hangs, and another takes over")
	p.server.signal(syscall.SIGSTOP)
	p.retired = true
	second.kill() // it still shows the old size
	successor := importPool(t, cluster.gateway(second.socket).uri())
	p.server.signal(syscall.SIGCONT)
	p.awaitLog("taken over")
	successor.wantContents(exports)
	successor.run("scrub")
}
