package integration

import (
	"os"
	"syscall"
	"testing"
)

// mirroredOnStores serves a pool of two copies on stores that lose unflushed writes when killed.
func mirroredOnStores(t *testing.T, count int) (p *pool, stores []*forgetfulStore) {
	t.Helper()
	p = poolDirectory(t)
	for range count {
		s := newForgetfulStore(t)
		stores, p.devices = append(stores, s), append(p.devices, s.uri())
	}
	p.run(append([]string{"pool", "create", "--copies", "2"}, p.devices...)...)
	p.serve()
	return p, stores
}

func TestTwoStoresDieInTurn(t *testing.T) {
	t.Parallel()
	p, stores := mirroredOnStores(t, 3)
	exports := p.history(8 * mib)
	busy := p.newPacedVolume()

	busy.loseDevice("dev1", stores[0].kill)
	p.run("migrate", "--from", "dev1")
	p.wantProtected(2)
	p.run("device", "remove", "dev1")

	busy.loseDevice("dev2", stores[1].kill)
	exports["busy"] = p.content("busy")
	p.wantContents(exports)

	p.server.kill()
	stores[2].kill()
	stores[2].start(t)
	p.serve()
	p.wantContents(exports)
	p.run("scrub")
}

func TestSilentStoreIsLeftAndCaughtUp(t *testing.T) {
	t.Parallel()
	p, stores := mirroredOnStores(t, 2)
	exports := p.history(4 * mib)
	busy := p.newPacedVolume()
	busy.loseDevice("dev1", func() { stores[0].signal(syscall.SIGSTOP) })
	if p.status().Devices[0].WriteErrors == 0 {
		t.Error("no write error is counted for dev1")
	}
	exports["busy"] = p.content("busy")

	stores[0].signal(syscall.SIGCONT)
	stores[0].await("dev1 to be back", func() bool { return p.device("dev1").State != "missing" })
	p.awaitCaughtUp("dev1")
	p.stop()
	stores[1].kill()
	p.serve()
	p.wantContents(exports)
}

func TestSilentStoreIsLeftWithoutAServer(t *testing.T) {
	t.Parallel()
	remote, p, data := newForgetfulStore(t), poolDirectory(t), randomBytes(1, 8*mib)
	// With this timeout, a command that waited for the store would outlast the test.
	p.run("pool", "create", "--copies", "2", remote.uri()+"&x-timeout=1h", sparseFile(t, p.path("local"), 64*mib))
	cmd := p.command(binary(), "volume", "import", "disk", "-")
	input, err := cmd.StdinPipe()
	must(t, err)
	importing := start(t, cmd)
	_, err = input.Write(data[:6*mib])
	must(t, err)
	remote.signal(syscall.SIGSTOP)
	go func() {
		defer input.Close()
		_, _ = input.Write(data[6*mib:]) // the content is compared below
	}()
	importing.exits(0)
	wantWords(t, importing.printed(), "goes on without it")
	remote.kill()
	p.serve()
	p.wantContent("disk", data)
}

func TestReadErrorsAreCountedAndHidden(t *testing.T) {
	t.Parallel()
	failReads := scratch(t) + "/fail"
	p, sound := poolDirectory(t), nbdkitFile(t, 64*mib, "delay", "rdelay=5ms")
	p.run("pool", "create", "--copies", "2", nbdkitFile(t, 64*mib, "error", "error-pread-rate=100%", "error-pread-file="+failReads).uri(), sound.uri())
	p.serve()
	exports := p.history(4 * mib)
	p.restart()
	writeFile(t, failReads, nil)
	p.wantContents(exports)
	if s := p.status(); s.Devices[0].ReadErrors == 0 || s.Devices[1].ReadErrors != 0 {
		t.Errorf("want read errors on dev1 alone, got %+v", s)
	}
	must(t, os.Remove(failReads))
}
