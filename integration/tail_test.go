package integration

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"dedupvol/internal/store/nbdclient"
)

// writeUnflushed leaves a block in the tail alone, by killing the server.
func (p *pool) writeUnflushed(data []byte) {
	p.t.Helper()
	c, err := nbdclient.Dial(p.t.Context(), p.uri("disk"))
	must(p.t, err)
	defer c.Close()
	must(p.t, c.WriteAt(data, 0))
	p.server.kill()
}

func tails(t *testing.T) []string {
	paths, err := filepath.Glob("/dev/shm/dedupvol-tail-*")
	must(t, err)
	return paths
}

func TestSharedMemoryThatIsTooSmall(t *testing.T) {
	t.Parallel()
	if !inMountNamespace(t) {
		return
	}
	mountSmall(t, "/dev/shm", 32*mib)
	p := newPool(t, 1, 64*mib)
	p.createVolume("disk", mib)
	data := randomBytes(1, blockBytes)
	p.writeUnflushed(data)
	// That is where the last release kept a tail that did not fit.
	inDirectory := writeFile(t, filepath.Join(p.dir(), "tail"), readFile(t, tails(t)[0]))
	must(t, os.Chmod(inDirectory, 0o600))
	mountSmall(t, "/dev/shm", mib)

	for range 2 {
		p.serve()
		p.dial("disk").wantData(0, data)
		wantWords(t, strings.Join(p.status().Warnings, "\n"), "not flushed", "/dev/shm", "--shm-size")
		wantWords(t, p.server.printed(), "not flushed", "/dev/shm")
		if _, err := os.Lstat(inDirectory); err == nil || len(tails(t)) > 0 {
			t.Fatalf("there is a tail in the pool directory (%v), or in %q", err, tails(t))
		}
		p.server.kill()
	}
	p.serve()
}

func TestAListingWithADeviceAwayKeepsAnOldTail(t *testing.T) {
	t.Parallel()
	if !inMountNamespace(t) {
		return
	}
	mountSmall(t, "/dev/shm", 32*mib)
	p := newPool(t, 2, 64*mib, "--copies", "2")
	p.createVolume("disk", mib)
	data := randomBytes(1, blockBytes)
	p.writeUnflushed(data)
	must(t, os.Chmod(writeFile(t, filepath.Join(p.dir(), "tail"), readFile(t, tails(t)[0])), 0o600))
	mountSmall(t, "/dev/shm", mib)

	must(t, os.Rename(p.devices[1], p.path("away")))
	p.run("volume", "list") // replays the tail in memory only
	must(t, os.Rename(p.path("away"), p.devices[1]))
	p.serve()
	p.dial("disk").wantData(0, data)
}

func TestWhatHasTheTailsNameIsPassedOver(t *testing.T) {
	t.Parallel()
	if !inMountNamespace(t) {
		return
	}
	mountSmall(t, "/dev/shm", 32*mib)
	p := newPool(t, 1, 64*mib)
	p.createVolume("disk", mib)
	name, other := tails(t)[0], writeFile(t, p.path("other"), []byte("other"))
	for i, plant := range []func(){
		func() {
			must(t, syscall.Mkfifo(name, 0o666))
			writer, err := os.OpenFile(name, os.O_RDWR, 0)
			must(t, err)
			t.Cleanup(func() { writer.Close() })
		},
		func() { must(t, os.Mkdir(name, 0o700)) },
		func() { must(t, os.Symlink(other, name)) },
		func() { must(t, os.Chmod(writeFile(t, name, nil), 0o666)) },
	} {
		p.stop()
		plant()
		p.serve()
		data := randomBytes(byte(i), blockBytes)
		p.writeUnflushed(data)
		if len(tails(t)) != 2 {
			t.Fatalf("with obstacle %d, shared memory holds %q", i, tails(t))
		}
		must(t, os.Remove(name)) // the tail is found though its first name is free again
		p.serve()
		p.dial("disk").wantData(0, data)
	}
	wantBytes(t, "the link's target", readFile(t, other), []byte("other"))
}
