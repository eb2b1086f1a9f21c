package main

import (
	"bufio"
	"errors"
	"net"
	"os"
	"os/exec"
	"strconv"
	"syscall"
)

// cephStore starts the cluster of `make test-ceph`, and returns the URI of an
// image there, behind a gateway as in the manual's recipe.
func (b *bench) cephStore() string {
	gateway := b.newServer()
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	port := strconv.Itoa(listener.Addr().(*net.TCPAddr).Port)
	check(listener.Close())

	cluster := exec.Command("integration/testdata/ceph-cluster", gateway.dir, port)
	cluster.Stderr, cluster.SysProcAttr = os.Stderr, &syscall.SysProcAttr{Setpgid: true}
	lines := bufio.NewScanner(must(cluster.StdoutPipe()))
	check(cluster.Start())
	b.undo = append(b.undo, func() {
		_ = syscall.Kill(-cluster.Process.Pid, syscall.SIGKILL) // the daemons are in its group
		_ = cluster.Wait()
	})
	for lines.Text() != "ready" {
		if !lines.Scan() {
			check(errors.New("the Ceph cluster did not start"))
		}
	}

	check(os.Setenv("CEPH_CONF", gateway.path("ceph.conf")))
	output("rbd", "create", "--size", "1G", "rbd/store")
	gateway.start("qemu-nbd", "--persistent", "--shared=2", "--format", "raw", "--discard", "unmap", "--socket", gateway.path("nbd.sock"), "rbd:rbd/store")
	return gateway.uri("")
}
