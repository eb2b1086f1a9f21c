package integration

import (
	"bytes"
	"syscall"
	"testing"
	"time"
)

// pauseDuringAWrite stops a process while a store owes it the answer to a write.
func (p *process) pauseDuringAWrite(storeLog string, pause time.Duration) {
	p.t.Helper()
	writes := func() int { return bytes.Count(readFile(p.t, storeLog), []byte(" Write id=")) }
	before := writes()
	p.await("a write", func() bool { return writes() > before })
	p.signal(syscall.SIGSTOP)
	time.Sleep(pause)
	p.signal(syscall.SIGCONT)
}

func slowLoggedStore(t *testing.T) (s store, log string) {
	t.Helper()
	dir := scratch(t)
	return nbdkit(t, dir+"/sock", "--filter=log", "--filter", "delay", "file", sparseFile(t, dir+"/image", 64*mib), "wdelay=100ms", "logfile="+dir+"/log"), dir + "/log"
}

func TestPausedSendDoesNotBlameItsTarget(t *testing.T) {
	t.Parallel()
	p, data := newPool(t, 1, 64*mib), randomBytes(1, 8*mib)
	p.load("disk", data)
	p.run("snapshot", "create", "disk@one")
	p.retire()
	target, log := slowLoggedStore(t)
	send := p.launch("snapshot", "send", "disk@one", target.uri()+"&x-timeout=2s")
	send.pauseDuringAWrite(log, 3*time.Second)
	send.exits(0)
	dial(t, target.uri()).wantData(0, data)
}

func TestPausedServerDoesNotBlameItsDevices(t *testing.T) {
	t.Parallel()
	remote, log := slowLoggedStore(t)
	p := poolDirectory(t)
	p.run("pool", "create", "--copies", "2", remote.uri()+"&x-timeout=4s", sparseFile(t, p.path("local"), 64*mib))
	p.serve()
	p.server.pauseDuringAWrite(log, 6*time.Second) // a mirror drops a device that is silent for 5 s
	p.load("disk", randomBytes(1, mib))
	p.wantProtected(2)
	wantCount(t, p.server.printed(), "lost the connection", 0)
}
