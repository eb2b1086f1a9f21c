package integration

import "testing"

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
