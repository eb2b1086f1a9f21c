package integration

import (
	"os"
	"strings"
	"syscall"
	"testing"
)

func wantCount(t *testing.T, text, words string, want int) {
	t.Helper()
	if got := strings.Count(text, words); got != want {
		t.Errorf("%q appears %d times, want %d, in:\n%s", words, got, want, text)
	}
}

// A forgetfulStore holds writes in its cache until a flush, so killing it loses them.
type forgetfulStore struct {
	store
	image string
}

func newForgetfulStore(t *testing.T) *forgetfulStore {
	t.Helper()
	dir := scratch(t)
	s := &forgetfulStore{store{socket: dir + "/sock"}, sparseFile(t, dir+"/image", 64*mib)}
	s.start(t)
	return s
}

func (s *forgetfulStore) start(t *testing.T) {
	t.Helper()
	must(t, os.RemoveAll(s.socket))
	s.store = nbdkit(t, s.socket, "--filter=cache", "file", s.image, "cache=writeback")
}

func (p *pool) awaitLog(words string) {
	p.t.Helper()
	p.server.await(words, func() bool { return strings.Contains(p.server.printed(), words) })
}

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
	if warnings := p.status().Warnings; len(warnings) > 0 {
		t.Errorf("warnings after a restart of the store: %q", warnings)
	}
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
