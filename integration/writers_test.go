package integration

import (
	"context"
	"strings"
	"syscall"
	"testing"

	"dedupvol/internal/store/nbdclient"
)

func TestDifferentWritersAreNamed(t *testing.T) {
	t.Parallel()
	address := loopbackAddress(t)
	p := newPool(t, 1, 64*mib)
	p.restart("--listen", address)
	p.createVolume("disk", mib)
	data := randomBytes(1, blockBytes)
	first, reader := dial(t, "nbd://"+address+"/disk"), p.dial("disk")
	must(t, first.write(0, data))
	reader.wantData(0, data)
	if s := p.status(); len(s.Warnings) != 0 || len(s.Clients) != 2 || !s.Clients[0].Writes || s.Clients[1].Writes {
		t.Errorf("with a writer and a reader, the status is %+v", s)
	}

	second := dial(t, "nbd://"+address+"/disk")
	must(t, second.trim(0, blockBytes))
	wantWords(t, strings.Join(p.status().Warnings, "\n"), "different clients write disk", "python3 (process", "--exclusive")
	wantWords(t, p.run("status"), "CLIENT", "python3")
	p.awaitLog("different clients write one volume")

	p.run("volume", "set", "disk", "--exclusive")
	wantErrno(t, second.write(0, data), syscall.EPERM)
	must(t, first.write(0, data))
	p.wantNoWarning()
	p.run("volume", "set", "disk", "--exclusive=false")
	must(t, second.write(0, data))
}

func TestExclusiveVolume(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, 64*mib)
	data := randomBytes(1, 4*mib)
	p.createVolume("disk", 4*mib)
	p.run("volume", "set", "disk", "--exclusive")
	wantWords(t, p.run("volume", "list", "--json"), `"exclusive": true`)

	// Neither a reader nor a writer that has just left stands in the way, and one client may have many connections.
	early := p.dial("disk")
	for range 5 {
		run(t, "qemu-io", "-f", "raw", "-c", "write 0 4k", p.uri("disk"))
	}
	run(t, "nbdcopy", "--connections=4", "--threads=4", writeFile(t, p.path("source"), data), p.uri("disk"))

	// The writer is this process, which can connect again.
	write := func() *nbdclient.Client {
		c, err := nbdclient.Dial(context.Background(), p.uri("disk"))
		must(t, err)
		t.Cleanup(func() { c.Close() })
		must(t, c.WriteAt(data[:blockBytes], 0))
		must(t, c.Flush())
		return c
	}
	wantShutOut := func() {
		t.Helper()
		launch(t, "qemu-io", "-f", "raw", "-c", "write 0 4k", p.uri("disk")).fails()
		wantErrno(t, p.dial("disk").write(0, data[:512]), syscall.EPERM)
		p.wantContent("disk", data)
	}
	write()
	write()
	wantErrno(t, early.write(0, data[:512]), syscall.EPERM)
	early.wantData(0, data)
	wantShutOut()
	for _, restart := range []func(){func() { p.restart() }, p.crashAndRestart} {
		restart()
		wantShutOut()
		write()
	}

	p.restart()
	must(t, write().Close())
	must(t, p.dial("disk").write(0, data[:512]))
}

func TestExclusiveVolumeDoesNotWaitForAWriterThatHasEnded(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, 64*mib)
	p.createVolume("disk", mib)
	p.run("volume", "set", "disk", "--exclusive")
	writer := launch(t, "qemu-io", "-f", "raw", "-c", "write 0 4k", "-c", "sleep 300000", p.uri("disk"))
	writer.await("its write", func() bool {
		clients := p.status().Clients
		return len(clients) == 1 && clients[0].Writes
	})
	p.server.kill()
	writer.kill()
	p.serve()
	must(t, p.dial("disk").write(0, randomBytes(1, 512)))
}
