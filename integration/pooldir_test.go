package integration

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"dedupvol/internal/store/nbdclient"
)

// mountSmall puts a small file system on a directory. It needs inMountNamespace.
func mountSmall(t *testing.T, dir, size string) {
	t.Helper()
	must(t, os.MkdirAll(dir, 0o700))
	must(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "mode=0700,size="+size))
	t.Cleanup(func() { must(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })
}

// inSmallDirectory makes a mirror with a volume "disk", whose pool directory has a file system to itself.
func inSmallDirectory(t *testing.T) *pool {
	p := poolDirectory(t)
	mountSmall(t, p.dir(), "256k")
	p.devices = []string{p.path("a"), p.path("b")}
	p.run("pool", "create", "--copies", "2", "--size", "64M", p.devices[0], p.devices[1])
	p.createVolume("disk", mib)
	return p
}

// fillDirectory leaves the pool directory no free space, and with hard not even what it reserved.
func (p *pool) fillDirectory(hard bool) (makeRoom func()) {
	p.t.Helper()
	if hard {
		must(p.t, os.RemoveAll(filepath.Join(p.dir(), ".reserved-space")))
	}
	ballast := filepath.Join(p.dir(), "ballast")
	wantErrno(p.t, os.WriteFile(ballast, make([]byte, mib), 0o600), syscall.ENOSPC)
	return func() { must(p.t, os.Remove(ballast)) }
}

func TestAStaleHalfIsRefusedThoughTheDirectoryWasFull(t *testing.T) {
	t.Parallel()
	if !inMountNamespace(t) {
		return
	}
	p := inSmallDirectory(t)
	putBack := hide(t, p.devices[1])
	p.fillDirectory(false)
	p.run("volume", "create", "new", "--size", "1M")
	putBack()
	hide(t, p.devices[0])
	p.launch("snapshot", "create", "disk@s").fails("has been written to without dev2")

	writeFile(t, filepath.Join(p.dir(), "roll"), nil)
	p.launch("snapshot", "create", "disk@s").fails("roll", "pool import --force")
	p.run("pool", "import", "--force", p.devices[1])
	p.run("snapshot", "create", "disk@s")
}

func TestNoFlushSucceedsUntilAnAbsenceIsRecorded(t *testing.T) {
	t.Parallel()
	if !inMountNamespace(t) {
		return
	}
	p := inSmallDirectory(t)
	hide(t, p.devices[1])
	makeRoom := p.fillDirectory(true)
	for range 2 {
		p.launch("volume", "create", "new", "--size", "1M").fails("roll", "make room")
	}
	makeRoom()
	p.run("snapshot", "create", "disk@writable")
}

func TestARestoredCopyIsNoticedThoughTheDirectoryWasFull(t *testing.T) {
	t.Parallel()
	if !inMountNamespace(t) {
		return
	}
	p := inSmallDirectory(t)
	backups := [][]byte{readFile(t, p.devices[0]), readFile(t, p.devices[1])}
	p.fillDirectory(true)
	p.run("volume", "delete", "--yes", "disk") // which may be how the room is made
	for i, backup := range backups {
		writeFile(t, p.devices[i], backup)
	}
	p.serve()
	p.server.await("the warning", func() bool { return strings.Contains(p.server.printed(), "no client will resume") })
}

func TestAReadOnlyPoolDirectory(t *testing.T) {
	t.Parallel()
	if !inMountNamespace(t) {
		return
	}
	p := inSmallDirectory(t)
	must(t, syscall.Mount("", p.dir(), "", syscall.MS_REMOUNT|syscall.MS_BIND|syscall.MS_RDONLY, ""))
	p.launch("status").fails("read-only file system", "remount", "pool import --pool")
	p.launch("serve").fails("read-only file system", "remount")
}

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
	mountSmall(t, "/dev/shm", "32m")
	p := newPool(t, 1, 64*mib)
	p.createVolume("disk", mib)
	data := randomBytes(1, blockBytes)
	p.writeUnflushed(data)
	// That is where the last release kept a tail that did not fit.
	inDirectory := writeFile(t, filepath.Join(p.dir(), "tail"), readFile(t, tails(t)[0]))
	must(t, os.Chmod(inDirectory, 0o600))
	mountSmall(t, "/dev/shm", "1m")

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

func TestWhatHasTheTailsNameIsPassedOver(t *testing.T) {
	t.Parallel()
	if !inMountNamespace(t) {
		return
	}
	mountSmall(t, "/dev/shm", "32m")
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
