package integration

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// labelAreaBytes is what a pool keeps for its labels at each end of a device.
const labelAreaBytes = 64 * kib

// protection is what status says about copies.
type protection struct {
	Copies              int      `json:"copies"`
	UnderprotectedBytes int64    `json:"underprotected_bytes"`
	ReadOnly            bool     `json:"read_only"`
	Warnings            []string `json:"warnings"`
	Devices             []struct {
		ReadErrors     int64 `json:"read_errors"`
		WriteErrors    int64 `json:"write_errors"`
		ChecksumErrors int64 `json:"checksum_errors"`
	} `json:"devices"`
}

func (p *pool) protection() protection {
	p.t.Helper()
	return decode[protection](p.t, p.run("status", "--json"))
}

func (p *pool) wantProtected(copies int) {
	p.t.Helper()
	if s := p.protection(); s.Copies != copies || s.UnderprotectedBytes != 0 || s.ReadOnly {
		p.t.Fatalf("want %d copies of everything, got %+v", copies, s)
	}
}

// wantWithout wants a pool that goes on without a device, and says so.
func (p *pool) wantWithout(name string) {
	p.t.Helper()
	s := p.protection()
	if s.UnderprotectedBytes == 0 || s.ReadOnly || p.device(name).State != "missing" {
		p.t.Fatalf("want a writable pool that lacks %s, got %+v", name, s)
	}
	wantWords(p.t, strings.Join(s.Warnings, "\n"), name+" is missing", "fewer than")
}

func (p *pool) awaitCaughtUp(name string) {
	p.t.Helper()
	p.server.await(name+" to be caught up", func() bool { return p.device(name).State == "open" && p.protection().UnderprotectedBytes == 0 })
}

// hide takes a device's file away, and returns the function that puts it back.
func hide(t *testing.T, path string) (putBack func()) {
	t.Helper()
	must(t, os.Rename(path, path+".away"))
	return func() { must(t, os.Rename(path+".away", path)) }
}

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

const busyBytes = 4 * mib

// underFio does harm once fio's verified writes to the volume "busy" have begun,
// and keeps them up until done. No request may fail.
func (p *pool) underFio(harm func(), done func() bool) {
	p.t.Helper()
	fio := func() *process {
		return fioVerify(p.t, p.uri("busy"), busyBytes, "--bs=16k", "--fsync=16", "--verify_backlog=32", "--rate_iops=100", "--randrepeat=0")
	}
	load := fio()
	load.await("fio to connect", func() bool { return len(p.status().Clients) > 0 || !load.running() })
	harm()
	for load.exits(0); !done(); {
		fio().exits(0)
	}
	fio().exits(0)
}

func (p *pool) isMissing(name string) func() bool {
	return func() bool { return p.device(name).State == "missing" }
}

func TestTwoStoresDieInTurn(t *testing.T) {
	t.Parallel()
	p, stores := mirroredOnStores(t, 3)
	exports := p.history(8 * mib)
	p.createVolume("busy", busyBytes)

	p.underFio(stores[0].kill, p.isMissing("dev1"))
	p.wantWithout("dev1")
	p.run("migrate", "--from", "dev1")
	p.wantProtected(2)
	p.run("device", "remove", "dev1")

	p.underFio(stores[1].kill, p.isMissing("dev2"))
	p.wantWithout("dev2")
	exports["busy"] = []byte(run(t, "nbdcopy", p.uri("busy"), "-"))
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
	p.createVolume("busy", busyBytes)
	p.underFio(func() { must(t, stores[0].cmd.Process.Signal(syscall.SIGSTOP)) }, p.isMissing("dev1"))
	p.wantWithout("dev1")
	if p.protection().Devices[0].WriteErrors == 0 {
		t.Error("no write error is counted for dev1")
	}
	exports["busy"] = []byte(run(t, "nbdcopy", p.uri("busy"), "-"))

	must(t, stores[0].cmd.Process.Signal(syscall.SIGCONT))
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
	must(t, remote.cmd.Process.Signal(syscall.SIGSTOP))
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

func scrape(t *testing.T, address string) string {
	t.Helper()
	direct := http.Client{Transport: &http.Transport{}}
	response, err := direct.Get("http://" + address + "/metrics")
	must(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(t, err)
	return string(text)
}

func TestEachDeviceIsOverwrittenInTurn(t *testing.T) {
	t.Parallel()
	const size = 48 * mib
	for _, served := range []bool{false, true} {
		p := newPool(t, 2, size, "--copies", "2")
		exports, address := p.history(8*mib), loopbackAddress(t)
		for i, device := range p.devices {
			p.restart("--metrics", address)
			if !served {
				p.stop()
			}
			overwrite(t, device, labelAreaBytes, randomBytes(byte(50+i), size-2*labelAreaBytes))
			if !served {
				p.serve("--metrics", address)
			}
			p.wantContents(exports)
			wantWords(t, p.run("scrub"), "0 bad", "mended")

			s := p.protection()
			if s.Devices[i].ChecksumErrors == 0 || s.Devices[1-i].ChecksumErrors != 0 {
				t.Errorf("want checksum errors on dev%d alone, got %+v", i+1, s)
			}
			wantWords(t, scrape(t, address), fmt.Sprintf(`device_errors_total{device="dev%d",kind="checksum"} %d`, i+1, s.Devices[i].ChecksumErrors))
		}
		p.crashAndRestart()
		p.wantContents(exports)
	}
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
	if s := p.protection(); s.Devices[0].ReadErrors == 0 || s.Devices[1].ReadErrors != 0 {
		t.Errorf("want read errors on dev1 alone, got %+v", s)
	}
	must(t, os.Remove(failReads))
}

func TestDeviceComesBack(t *testing.T) {
	t.Parallel()
	for _, restart := range []bool{false, true} {
		p := newPool(t, 2, 64*mib, "--copies", "2")
		exports := p.history(4 * mib)
		p.stop()
		putBack := hide(t, p.devices[0])
		p.serve()
		p.wantWithout("dev1")
		exports["base"] = randomBytes(7, 4*mib)
		must(t, p.dial("base").writeFUA(0, exports["base"]))

		if restart {
			p.server.kill()
		}
		if putBack(); restart {
			p.serve()
		}
		p.wantContents(exports)
		p.awaitCaughtUp("dev1")
		p.server.kill()
		hide(t, p.devices[1])
		p.serve()
		p.wantContents(exports)
	}
}

func TestStaleAndDivergedHalvesAreRefused(t *testing.T) {
	t.Parallel()
	p := newPool(t, 2, 64*mib, "--copies", "2")
	old, newer, other := randomBytes(1, mib), randomBytes(2, mib), randomBytes(3, mib)
	p.load("disk", old)
	p.stop()
	putBack := hide(t, p.devices[0])
	p.serve()
	must(t, p.dial("disk").writeFUA(0, newer))
	p.stop()
	putBack()

	putBack = hide(t, p.devices[1])
	p.launch("serve", "--run", "true").fails("without dev1", "pool import --force")
	p.launch("pool", "import", p.devices[0]).fails("without dev1")
	p.run("pool", "import", "--force", p.devices[0])
	p.serve()
	p.wantContent("disk", old)
	must(t, p.dial("disk").writeFUA(0, other))
	p.stop()
	putBack()

	p.launch("pool", "import", p.devices[0], p.devices[1]).fails("dev1", "dev2", "diverged")
	p.run("pool", "import", "--force", p.devices[1])
	p.serve()
	p.wantContent("disk", newer)
	p.run("device", "add", "--force", p.devices[0])
	p.run("device", "remove", "dev1")
	p.awaitCaughtUp("dev3")
	p.restart()
	p.wantProtected(2)
	p.wantContent("disk", newer)
}

func TestMoreLostThanCopies(t *testing.T) {
	t.Parallel()
	const size = 40 * mib
	p, data := newPool(t, 3, 64*mib, "--copies", "2"), randomBytes(1, size)
	p.load("disk", data)
	p.stop()
	putBack := []func(){hide(t, p.devices[0]), hide(t, p.devices[1])}
	p.launch("serve", "--run", "true").fails("dev1", "dev2", "--degraded")
	p.serve("--degraded")

	type extent struct{ Offset, Length int64 }
	gone := decode[[]extent](t, p.run("owners", "dev1", "--json"))
	if len(gone) == 0 {
		t.Error("nothing is named as gone")
	}
	c := p.dial("disk")
	for offset := int64(0); offset < size; offset += 16 * blockBytes {
		named := slices.ContainsFunc(gone, func(e extent) bool { return offset >= e.Offset && offset < e.Offset+e.Length })
		if got, err := c.read(offset, blockBytes); named != (err != nil) {
			t.Fatalf("the block at %d is named as gone: %v, but reading it gives: %v", offset, named, err)
		} else if err == nil {
			wantBytes(t, "a block that is left", got, data[offset:][:blockBytes])
		}
	}
	p.stop()
	putBack[0]()
	putBack[1]()
	p.serve()
	p.wantProtected(2)
	p.wantContent("disk", data)
}
