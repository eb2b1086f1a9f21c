//go:build ceph

// This test starts a real Ceph cluster, which is too heavy for CI: make test-ceph.

package integration

import (
	"net"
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
	return qemuNBDAt(c.t, socket, "rbd:rbd/store", "raw")
}

func (c cephCluster) killOSD() {
	c.t.Helper()
	pid, err := strconv.Atoi(strings.TrimSpace(string(readFile(c.t, c.dir+"/osd.0.pid"))))
	must(c.t, err)
	must(c.t, syscall.Kill(pid, syscall.SIGKILL))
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
	busy := p.newBusyVolume(32*mib, "--bs=16k", "--fsync=256", "--verify_backlog=256", "--randrepeat=0")
	step := func(name string, event func()) {
		t.Log(name)
		busy.amidVerifiedWrites(event)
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
	p.wantNoWarning()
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
