package main

import (
	"os/exec"
	"slices"
	"testing"

	"dedupvol/internal/pool"
)

func TestImportOfAnExport(t *testing.T) {
	source := newPool(t)
	data := slices.Concat(noise(1, 3*mib+512), make([]byte, 20*mib), noise(2, 17*mib))
	source.put("vm", data)
	source.ok("volume", "create", "huge", "--size", "64G")
	server := source.serve()
	r := newPool(t)
	r.ok("volume", "import", "copy", source.uri("vm"))
	r.holds("copy", data)
	if v := decode[pool.VolumeInfo](r, "volume", "import", "thin", source.uri("huge")); v.SizeBytes != 64<<30 || v.ReferencedBytes != 0 {
		t.Errorf("an empty export gives %+v", v)
	}
	source.ok("volume", "import", "twin", source.uri("vm"))
	source.holds("twin", data)
	r.fails(exitUsage, "raw disk", "volume", "import", "x", source.uri("vm"), "--format", "qcow2")
	r.fails(exitFailed, "absent", "volume", "import", "x", source.uri("absent"))
	server.stop()
}

// nbdkit stands for a server with no block status, and for one that fails midway.
func TestImportOfAnotherServersExport(t *testing.T) {
	r := newPool(t)
	data := noise(3, 2*mib+512)
	importFrom := func(name string, arguments ...string) error {
		child := r.program()
		nbdkit := exec.Command("nbdkit", append([]string{"-U", "-", "-r", "--run", child.Path + " volume import " + name + ` "$uri"`}, arguments...)...)
		nbdkit.Env = child.Env
		return nbdkit.Run()
	}
	must(t, importFrom("plain", "--no-sr", "file", r.file("disk", data)))
	r.holds("plain", data)
	if importFrom("broken", "--filter=error", "file", r.path("disk"), "error-pread-rate=100%") == nil {
		t.Error("an export that cannot be read was imported")
	}
	r.failsWith("not_found", "volume", "delete", "broken")
}
