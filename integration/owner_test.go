package integration

import (
	"bytes"
	"fmt"
	"os"
	"syscall"
	"testing"
)

// twoGateways serves one image through two NBD servers, as two hosts would
// reach a shared store. The second logs the requests that it gets.
type twoGateways struct {
	first, second  store
	image, logFile string
}

func newTwoGateways(t *testing.T) twoGateways {
	t.Helper()
	dir := scratch(t)
	g := twoGateways{image: sparseFile(t, dir+"/image", 64*mib), logFile: dir + "/log"}
	g.first = nbdkit(t, dir+"/first", "file", g.image)
	g.second = nbdkit(t, dir+"/second", "--filter=log", "file", g.image, "logfile="+g.logFile)
	return g
}

func (g twoGateways) wantNoWriteThroughSecond() {
	t := g.second.t
	t.Helper()
	log := readFile(t, g.logFile)
	if !bytes.Contains(log, []byte(" Read ")) || bytes.Contains(log, []byte(" Write ")) || bytes.Contains(log, []byte(" Trim ")) {
		t.Errorf("want reads alone through the second gateway, got:\n%s", log)
	}
}

// ownerWords are what a refusal must say of the pool's server.
func (p *pool) ownerWords() []string {
	host, err := os.Hostname()
	must(p.t, err)
	return []string{"in use", fmt.Sprint("process ", p.server.cmd.Process.Pid), host}
}

func TestSecondOpenerIsRefused(t *testing.T) {
	t.Parallel()
	g := newTwoGateways(t)
	p, data := poolOn(g.first), randomBytes(1, 4*mib)
	p.load("disk", data)

	poolDirectory(t).launch("pool", "import", g.second.uri()).fails(p.ownerWords()...)
	poolDirectory(t).launch("pool", "import", "--degraded", g.second.uri()).fails(p.ownerWords()...)
	poolDirectory(t).launch("pool", "import", g.image).fails(p.ownerWords()...)
	g.wantNoWriteThroughSecond()
	p.wantContent("disk", data)
}

func TestForceDoesNotTakeALiveDevice(t *testing.T) {
	t.Parallel()
	g := newTwoGateways(t)
	p, data := newPool(t, 1, 64*mib), randomBytes(1, 4*mib)
	p.load("disk", data)
	// A device that joins a running pool is owned from then on.
	p.run("device", "add", g.first.uri())
	p.run("device", "remove", "dev1")

	poolDirectory(t).launch("pool", "create", "--force", g.second.uri()).fails(p.ownerWords()...)
	newPool(t, 1, 64*mib).launch("device", "add", "--force", g.second.uri()).fails(p.ownerWords()...)
	g.wantNoWriteThroughSecond()
	p.wantContent("disk", data)
}

func TestServedFileIsGuarded(t *testing.T) {
	t.Parallel()
	p, data := newPool(t, 2, 64*mib), randomBytes(1, 4*mib)
	p.load("disk", data)
	file := p.devices[0]

	launch(t, "qemu-io", "-f", "raw", "-c", "write 0 8M", file).fails("lock")
	launch(t, "qemu-img", "create", "-f", "raw", file, "1M").fails("lock")
	poolDirectory(t).launch("pool", "import", file).fails(p.ownerWords()...)
	// nbdkit heeds no lock.
	gateway := nbdkit(t, scratch(t)+"/sock", "file", file)
	poolDirectory(t).launch("pool", "import", "--degraded", gateway.uri()).fails(p.ownerWords()...)
	p.wantContent("disk", data)
}

func TestDeadOwnerOnThisHostIsNotWaitedFor(t *testing.T) {
	t.Parallel()
	p := poolOn(newTwoGateways(t).first)
	p.crashAndRestart()
	wantCount(t, p.server.printed(), "to see whether", 0)
}

func TestPausedOwnerIsDisplaced(t *testing.T) {
	t.Parallel()
	g := newTwoGateways(t)
	old, data := poolOn(g.first), randomBytes(1, 4*mib)
	old.load("disk", data)
	c := old.dial("disk")
	old.server.signal(syscall.SIGSTOP)

	successor := poolDirectory(t)
	must(t, os.Mkdir(successor.dir(), 0o700))
	writeFile(t, successor.dir()+"/devices", []byte(g.second.uri()))
	successor.serve()
	wantCount(t, successor.server.printed(), "to see whether", 1)
	change := randomBytes(2, mib)
	must(t, successor.dial("disk").writeFUA(0, change))
	copy(data, change)

	old.server.signal(syscall.SIGCONT)
	if c.write(0, randomBytes(3, blockBytes)) == nil || c.flush() == nil {
		t.Error("the displaced server answered a write or a flush with success")
	}
	old.server.signal(syscall.SIGTERM)
	old.server.wait()
	old.retired = true
	wantWords(t, old.server.printed(), "taken over", fmt.Sprint("process ", successor.server.cmd.Process.Pid))
	successor.restart()
	successor.wantContent("disk", data)
}

func TestAdviceForALostDeviceWorks(t *testing.T) {
	t.Parallel()
	p := newPool(t, 3, 64*mib)
	p.retire()
	must(t, os.Remove(p.devices[2]))
	p.launch("gc").fails("dev3", "`dedupvol serve --degraded`")
	p.run("volume", "list") // a salvage needs the names
	p.run("serve", "--degraded", "--run", "true")

	// Without a device list, `serve --degraded` alone would find no pool.
	other := poolDirectory(t)
	advice := "`dedupvol pool import --degraded " + p.devices[0] + " " + p.devices[1] + "`"
	other.launch("pool", "import", p.devices[0], p.devices[1]).fails("dev3", advice)
	other.launch("pool", "import", p.devices[0], p.devices[1], p.devices[2]).fails(p.devices[2], advice)
	other.run("pool", "import", "--degraded", p.devices[0], p.devices[1])
	other.run("serve", "--degraded", "--run", "true")
}

func TestCutOffOwnerSendsNothingAgain(t *testing.T) {
	t.Parallel()
	remote := newForgetfulStore(t)
	old, data := poolOn(remote.store), randomBytes(1, 8*mib)
	old.load("disk", data)
	must(t, old.dial("disk").write(0, randomBytes(2, 4*mib)))
	remote.kill()

	successor := importPool(t, nbdkit(t, scratch(t)+"/sock", "file", remote.image).uri())
	must(t, successor.dial("disk").writeFUA(0, data))
	successor.stop()
	before := readFile(t, remote.image)

	remote.start(t)
	old.awaitLog("taken over")
	old.server.signal(syscall.SIGTERM)
	old.server.fails("taken over")
	old.retired = true
	wantBytes(t, "the store", readFile(t, remote.image), before)
	successor.serve()
	successor.wantContent("disk", data)
}

func TestSecondServerIsRefused(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, 64*mib)
	data := randomBytes(1, mib)
	p.load("disk", data)
	p.launch("serve", "--run", "true").exits(exitFailed)
	poolDirectory(t).launch("pool", "create", "--force", p.devices[0]).exits(exitFailed)
	p.wantContent("disk", data)
}
