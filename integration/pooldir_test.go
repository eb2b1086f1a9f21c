package integration

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

// inSmallDirectory makes a mirror with a volume "disk", whose pool directory has a file system to itself.
func inSmallDirectory(t *testing.T) *pool {
	p := poolDirectory(t)
	mountSmall(t, p.dir(), 256*kib)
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

// If the directory cannot record an absence, nothing keeps the absent half from being used
// by itself. So the other half must not count as having gone on alone.
func TestAnAbsenceThatWasNotRecordedSplitsNoMirror(t *testing.T) {
	t.Parallel()
	if !inMountNamespace(t) {
		return
	}
	p := inSmallDirectory(t)
	putBack := hide(t, p.devices[1])
	makeRoom := p.fillDirectory(true)
	for range 2 {
		p.launch("volume", "create", "refused", "--size", "1M").fails("roll", "make room")
	}
	makeRoom()
	putBack()

	putBack = hide(t, p.devices[0])
	data := randomBytes(1, mib)
	p.serve()
	p.load("kept", data)
	p.stop()
	putBack()
	p.serve()
	p.awaitCaughtUp("dev1")
	p.run("scrub")
	p.wantContent("kept", data)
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
	p.awaitLog("no client will resume")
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
