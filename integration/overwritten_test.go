package integration

import (
	"strings"
	"testing"
)

func (p *pool) warns(phrase string) bool {
	return strings.Contains(strings.Join(p.status().Warnings, "\n"), phrase)
}

func TestAnIdlePoolNoticesThatAStoreIsOverwritten(t *testing.T) {
	t.Parallel()
	p := poolDirectory(t)
	image := sparseFile(t, p.path("image"), 64*mib)
	p.run("pool", "create", nbdkit(t, p.path("sock"), "file", image).uri())
	p.serve()
	overwrite(t, image, 0, make([]byte, 64*kib))
	p.server.await("a warning", func() bool { return p.warns("overwritten") })
	p.run("check", "--repair")
	p.run("device", "clear", "dev1")
	if warnings := p.status().Warnings; len(warnings) > 0 {
		t.Errorf("after the repair, the warnings are %q", warnings)
	}
}

// The labels of a backup are whole, and its file is the same one.
func TestAMirrorNoticesABackupRestoredOverOneFile(t *testing.T) {
	t.Parallel()
	p := newPool(t, 2, 32*mib, "--copies", "2")
	p.stop()
	backup, data := readFile(t, p.devices[0]), randomBytes(1, mib)
	p.serve()
	p.load("disk", data)
	overwrite(t, p.devices[0], 0, backup)
	p.awaitLog("something else has written to a device")
	p.server.await("a warning", func() bool { return p.warns("dev1 has had") })
	p.run("scrub")
	p.run("check", "--repair")
	p.stop()
	hide(t, p.devices[1])
	p.serve()
	p.wantContent("disk", data)
}
