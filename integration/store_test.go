package integration

import (
	"os"
	"slices"
	"testing"
)

// A store is another NBD server, on which a pool keeps its data.
type store struct {
	*process
	socket string
}

func (s store) uri() string { return unixURI(s.socket, "") }

func qemuNBD(t *testing.T, image, format string) store {
	t.Helper()
	return qemuNBDAt(t, scratch(t)+"/sock", image, format, "--shared=8")
}

func qemuNBDAt(t *testing.T, socket, image, format string, flags ...string) store {
	t.Helper()
	return startStore(t, socket, "qemu-nbd", append(flags, "--persistent", "--discard=unmap", "--format", format, "--socket", socket, image)...)
}

// startStore runs a server, perhaps in place of one that was killed, and waits until it listens.
func startStore(t *testing.T, socket, program string, args ...string) store {
	t.Helper()
	must(t, os.RemoveAll(socket))
	s := store{launch(t, program, args...), socket}
	s.awaitSocket(socket)
	return s
}

func nbdkit(t *testing.T, socket string, args ...string) store {
	t.Helper()
	// nbdkit 1.32 can abort when several threads answer a client that has gone.
	// Only a store with delays needs them.
	if !slices.Contains(args, "delay") {
		args = append([]string{"--threads=1"}, args...)
	}
	return startStore(t, socket, "nbdkit", append([]string{"--foreground", "--unix", socket}, args...)...)
}

// nbdkitFile serves a new sparse file.
func nbdkitFile(t *testing.T, size int64, filter string, settings ...string) store {
	t.Helper()
	dir := scratch(t)
	return nbdkit(t, dir+"/sock", append([]string{"--filter", filter, "file", sparseFile(t, dir+"/image", size)}, settings...)...)
}

func poolOn(s store) *pool {
	s.t.Helper()
	p := poolDirectory(s.t)
	p.run("pool", "create", s.uri())
	p.serve()
	return p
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
	s.store = nbdkit(t, s.socket, "--filter=cache", "file", s.image, "cache=writeback")
}
