package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"dedupvol/internal/pool"
)

func (r *rig) ext4(name string) string {
	r.tool("mkfs.ext4", "-q", r.path(name), "40M")
	return r.path(name)
}

func TestPoolCreateRefusalsChangeNothing(t *testing.T) {
	r, other := newRig(t), newPool(t)
	fresh, ext4, tiny := r.path("fresh"), r.ext4("ext4"), r.file("tiny", noise(1, mib))
	before := r.read(ext4)
	for phrase, paths := range map[string][]string{
		"ext4": {fresh, ext4}, "pool import": {fresh, other.path("a")}, "given twice": {fresh, fresh},
		"tiny": {fresh, tiny}, "own use": {filepath.Join(r.dir, "devices")}, "no such file": {fresh, r.path("no/where")},
	} {
		r.fails(exitFailed, phrase, append([]string{"pool", "create", "--size", "64M"}, paths...)...)
		r.absent(fresh)
		r.absent(r.dir)
	}
	r.fails(exitFailed, "give --size", "pool", "create", fresh)
	r.fails(exitFailed, "too small", "pool", "create", fresh, "--size", "1M")
	if !bytes.Equal(r.read(ext4), before) || !bytes.Equal(r.read(tiny), noise(1, mib)) {
		t.Error("a refused device was changed")
	}
	status := decode[pool.Status](r, "pool", "create", ext4, "--force", "--compression", "zstd")
	if status.Compression != "zstd" || status.Volumes != 0 || status.Devices[0].Name != "dev1" {
		t.Errorf("got %+v", status)
	}
	r.fails(exitFailed, "already", "pool", "create", fresh, "--size", "64M", "--force")
	r.absent(fresh)
}

func TestPoolImport(t *testing.T) {
	r, other := newPool(t), newPool(t)
	data := noise(1, mib)
	r.put("vm", data)
	must(t, os.RemoveAll(r.dir))
	must(t, os.Rename(r.path("a"), r.path("moved")))
	if o := r.run("pool", "import", r.path("b")); o.status == exitDone || !strings.Contains(o.stderr, "dev1") {
		t.Errorf("importing without dev1 gives %+v", o)
	}
	r.fails(exitFailed, "given twice", "pool", "import", r.path("b"), r.path("b"))
	r.absent(r.dir)
	r.ok("pool", "import", r.path("b"), r.path("moved"))
	r.holds("vm", data)
	r.fails(exitFailed, "--force", "pool", "import", other.path("a"), other.path("b"))
	r.holds("vm", data)
}

func TestDefaultPoolMovesWithItsDirectory(t *testing.T) {
	r := newRig(t)
	s := r.serve()
	data := noise(1, 64*kib)
	must(t, r.dial("").WriteAt(data, 0))
	s.stop()
	must(t, os.Rename(r.dir, r.path("moved")))
	r.dir, r.env["DEDUPVOL_POOL"] = r.path("moved"), r.path("moved")
	r.serve()
	got := make([]byte, len(data))
	must(t, r.dial("default").ReadAt(got, 0))
	if devices := decode[[]pool.DeviceInfo](r, "device", "list"); !bytes.Equal(got, data) || devices[1].Path != r.path("moved/dev2") {
		t.Errorf("the data or the paths are wrong: %+v", devices)
	}
}

func TestDefaultPoolAfterACrashInItsMaking(t *testing.T) {
	r := newRig(t)
	must(t, os.Mkdir(r.dir, 0o700))
	r.file("pool/dev1", []byte("precious"))
	r.fails(exitFailed, "pool import", "serve", "--run", "true")
	if string(r.read(r.path("pool/dev1"))) != "precious" {
		t.Fatal("a file that no unfinished list vouches for was changed")
	}
	r.file("pool/devices.unfinished", []byte("dev1\ndev2\n"))
	r.fails(exitFailed, "no pool", "status")
	r.ok("serve", "--run", "true")
	r.absent(r.path("pool/devices.unfinished"))
	r.file("pool/devices.unfinished", nil) // beside a list that works, it must not outlive the next command
	r.contains(r.ok("volume", "list"), "default")
	r.absent(r.path("pool/devices.unfinished"))
}

func TestLongPoolPath(t *testing.T) {
	r := newRig(t)
	r.env["DEDUPVOL_POOL"] = r.path(strings.Repeat("long", 40))
	r.fails(exitFailed, "too long", "serve")
	r.absent(r.env["DEDUPVOL_POOL"])
	r.serve("--socket", r.path("s"))
	r.contains(r.ok("snapshot", "create"), "default@")
}
