package integration

import (
	"fmt"
	"net"
	"regexp"
	"syscall"
	"testing"
)

// A lateStore is nbdkit on TCP, behind something that can hold a request up.
type lateStore struct {
	delayer
	t        *testing.T
	uri, log string
}

func newLateStore(t *testing.T, port int, newDelayer func(*testing.T, int) delayer) lateStore {
	t.Helper()
	dir := scratch(t)
	server := launch(t, "nbdkit", "--foreground", "--threads=1", "--ipaddr=127.0.0.1", fmt.Sprint("--port=", port),
		"--filter=log", "file", sparseFile(t, dir+"/image", 64*mib), "logfile="+dir+"/log")
	server.await("its port", func() bool {
		conn, err := net.Dial("tcp", fmt.Sprint("127.0.0.1:", port))
		return err == nil && conn.Close() == nil
	})
	d := newDelayer(t, port)
	return lateStore{d, t, "nbd://" + d.address(), dir + "/log"}
}

// wantNothingLate fails if the store changed bytes for one connection after it had
// done so for a later one, whether or not that hit any data.
func (s lateStore) wantNothingLate() {
	s.t.Helper()
	latest := 0
	for _, change := range regexp.MustCompile(`connection=(\d+) (Write|Trim) .*`).FindAllStringSubmatch(string(readFile(s.t, s.log)), -1) {
		connection := decode[int](s.t, change[1])
		if connection < latest {
			s.t.Errorf("after connection %d had written, the store carried out: %s", latest, change[0])
		}
		latest = max(latest, connection)
	}
	if latest == 0 {
		s.t.Error("the store's log shows no write")
	}
}

// provoke makes the pool send a request of one kind to the store, and returns once that is held up.
func (s lateStore) provoke(p *pool, kind nbdCommand) {
	s.t.Helper()
	p.load("junk", randomBytes(1, 12*mib))
	p.createVolume("other", mib)
	s.catch(kind)
	if kind == nbdTrim {
		p.run("volume", "delete", "--yes", "junk")
		p.launch("gc")
	} else {
		launch(s.t, "qemu-io", "-f", "raw", "-c", "write -P 7 0 4k", "-c", "flush", p.uri("other"))
	}
	p.server.await("the request to be held up", s.caught)
}

// The ways in which a pool comes to write to a store again, after it gave a request up.

func restartAfterTimeout(p *pool) {
	p.awaitLog("lost the connection")
	p.server.signal(syscall.SIGTERM)
	p.server.wait()
	p.serve()
}

func reconnect(p *pool) {
	p.awaitLog("acknowledged nothing")
	p.awaitLog("connected again")
}

func catchUpMirror(p *pool) {
	p.awaitLog("goes on without it")
	p.createVolume("meanwhile", mib)
	must(p.t, p.dial("meanwhile").writeFUA(0, randomBytes(3, mib)))
	p.awaitLog("a device is back")
	p.awaitCaughtUp("dev1")
}

func TestLateRequestsDestroyNothing(t *testing.T) {
	t.Parallel()
	if !inNamespace(t, "--net") {
		return
	}
	run(t, "ip", "link", "set", "lo", "up")
	for i, c := range []struct {
		name    string
		delayer func(*testing.T, int) delayer
		kind    nbdCommand
		copies  int
		timeout string
		resume  func(*pool)
	}{
		{"write after a timeout", newFirewall, nbdWrite, 1, "8s", restartAfterTimeout},
		{"trim after a timeout", newFirewall, nbdTrim, 1, "8s", restartAfterTimeout},
		{"write after kill -9", newFirewall, nbdWrite, 1, "1h", (*pool).crashAndRestart},
		{"trim after kill -9", newFirewall, nbdTrim, 1, "1h", (*pool).crashAndRestart},
		{"trim on a link that is cut off", newFirewall, nbdTrim, 1, "1h", reconnect},
		{"trim with two copies", newFirewall, nbdTrim, 2, "1h", catchUpMirror},
		{"trim in a proxy after kill -9", newProxy, nbdTrim, 1, "1h", (*pool).crashAndRestart},
		{"trim in a proxy with two copies", newProxy, nbdTrim, 2, "1h", catchUpMirror},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			remote, p := newLateStore(t, 10809+i, c.delayer), poolDirectory(t)
			p.devices = []string{remote.uri + "?x-timeout=" + c.timeout}
			if c.copies == 2 {
				p.devices = append(p.devices, sparseFile(t, p.path("local"), 64*mib))
			}
			p.run(append([]string{"pool", "create", "--copies", fmt.Sprint(c.copies)}, p.devices...)...)
			p.serve()
			wantCount(t, p.server.printed(), "waiting", 0) // the last owner stopped cleanly
			remote.provoke(p, c.kind)
			c.resume(p)

			data := randomBytes(2, 24*mib)
			p.load("disk", data)
			p.server.await("the request to arrive or be dropped for good", remote.release())
			remote.wantNothingLate()
			p.restart()
			wantCount(t, p.server.printed(), "waiting", 0)
			p.run("scrub")
			p.wantContent("disk", data)
			if found := p.status().Devices[0].ChecksumErrors; found > 0 {
				t.Errorf("scrub found %d bad places on the store", found)
			}
		})
	}
}
