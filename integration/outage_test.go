package integration

import (
	"syscall"
	"testing"
)

func TestStoreRestartIsOnlyAPause(t *testing.T) {
	t.Parallel()
	remote := newForgetfulStore(t)
	p, data := poolOn(remote.store), randomBytes(1, 24*mib)
	p.createVolume("disk", 24*mib)
	c := p.dial("disk")
	must(t, c.write(0, data))

	remote.kill()
	flushed := make(chan error, 1)
	go func() { flushed <- c.flush() }()
	p.awaitLog("lost the connection")
	remote.start(t)
	must(t, <-flushed)

	c.wantData(0, data)
	p.wantNoWarning()
	p.server.kill()
	remote.kill()
	remote.start(t)
	p.serve()
	p.wantContent("disk", data)
	p.run("scrub")
}

func TestUnreachableStoreIsNotDamage(t *testing.T) {
	t.Parallel()
	remote := newForgetfulStore(t)
	p, data := poolDirectory(t), randomBytes(1, 8*mib)
	p.run("pool", "create", remote.uri()+"&x-timeout=4s")
	p.serve()
	p.load("disk", data)
	p.restart()
	c := p.dial("disk")
	c.wantData(0, data[:blockBytes])

	remote.kill()
	for offset := mib; offset < 8*mib; offset += mib {
		_, err := c.read(offset, mib)
		wantErrno(t, err, syscall.EIO)
	}
	p.run("status")
	wantCount(t, p.server.printed(), "level=ERROR", 1)
	wantWords(t, p.server.printed(), "unreachable")

	remote.start(t)
	p.awaitLog("connected again")
	c.wantData(0, data)
	p.run("scrub")
	p.retire()
}

func TestStoppingWithoutTheStore(t *testing.T) {
	t.Parallel()
	// With this timeout, a server that waited for the store would outlast the test.
	serve := func(t *testing.T) (*pool, *forgetfulStore) {
		t.Parallel()
		remote, p := newForgetfulStore(t), poolDirectory(t)
		p.run("pool", "create", remote.uri()+"&x-timeout=1h")
		p.createVolume("disk", 8*mib)
		p.serve()
		p.retired = true
		return p, remote
	}
	t.Run("with nothing to save", func(t *testing.T) {
		p, remote := serve(t)
		remote.signal(syscall.SIGSTOP)
		p.stop()
	})
	t.Run("with unflushed writes", func(t *testing.T) {
		p, remote := serve(t)
		must(t, p.dial("disk").write(0, randomBytes(1, 4*mib)))
		remote.kill()
		p.server.signal(syscall.SIGTERM)
		p.server.fails("unreachable")
		remote.start(t)
		p.run("check")
	})
}

func TestStatusAnswersWithoutTheStore(t *testing.T) {
	t.Parallel()
	remote, p := newForgetfulStore(t), poolDirectory(t)
	// With this timeout, a command that waited for the store would outlast the test.
	p.run("pool", "create", remote.uri()+"&x-timeout=1h")
	p.serve()
	p.createVolume("disk", 8*mib)
	c := p.dial("disk")
	must(t, c.write(0, randomBytes(1, 8*mib)))

	remote.kill()
	flushed := make(chan error, 1)
	go func() { flushed <- c.flush() }()
	p.awaitLog("lost the connection")
	p.run("status")
	remote.start(t)
	must(t, <-flushed)
	p.retire()
}
