package main

import (
	"bytes"
	"os"
	"strings"
	"testing"

	"dedupvol/internal/store/nbdclient/peertest"
)

func TestVolumeIsSalvagedWithoutItsJournal(t *testing.T) {
	r := newPool(t)
	data := noise(1, 8*mib)
	r.put("v", data)
	server, _ := r.spawn("serve")
	client := r.dial("v")
	must(t, client.WriteAt(data[:4*kib], 0))
	must(t, client.Flush())
	must(t, server.Process.Kill())
	_ = server.Wait() // it was killed

	doubted := false
	for _, lost := range []string{"a", "b"} {
		must(t, os.Rename(r.path(lost), r.path("gone")))
		r.contains(r.ok("volume", "list"), "v ")
		r.ok("snapshot", "list")
		r.fails(exitFailed, "volume export --salvage", "status")
		r.salvaged("v", data)
		o := r.run("volume", "export", "--salvage", "--json", "v", r.path("image"))
		if parse[exportReport](r, o.stdout).Doubt != "" {
			doubted = true
			r.contains(o.stderr, "may lack flushed writes", "older data")
		}
		must(t, os.Rename(r.path("gone"), r.path(lost)))
	}
	if !doubted {
		t.Error("the journal was on neither device")
	}
}

func TestImportAdvisesOnceAndNamesAStaleCopy(t *testing.T) {
	r := newPool(t)
	old := r.file("a.old", r.read(r.path("a")))
	r.put("v", noise(1, mib))
	for _, given := range [][]string{{r.path("a")}, {r.path("a"), r.path("none")}} {
		if o := r.run(append([]string{"pool", "import"}, given...)...); o.status != exitFailed || strings.Count(o.stderr, "lost for good") != 1 {
			t.Errorf("import of %v: %+v", given, o)
		}
	}
	r.expect(r.run("pool", "import", "--degraded", old, r.path("b")), 0, "stale or damaged copy of dev1")
	r.ok("pool", "import", r.path("a"), r.path("b"))
}

func TestOwnDeviceIsToldFromItsCopy(t *testing.T) {
	r := newPool(t)
	data := noise(1, mib)
	r.put("v", data)
	twin := r.file("twin", r.read(r.path("a")))
	alias := peertest.New(t).Nbdkit("file", r.path("a")).URI()
	r.fails(exitFailed, "dev1 by another route", "device", "add", "--force", alias)
	r.serve()
	r.fails(exitFailed, "dev1 by another route", "device", "add", "--force", alias)
	r.ok("device", "add", "--force", peertest.New(t).Nbdkit("file", twin).URI())
	r.ok("device", "remove", "dev3")
	r.holds("v", data)
}

func TestRecordsOfThePoolDirectoryAreNotOverwritten(t *testing.T) {
	r := newPool(t)
	r.put("v", noise(1, mib))
	must(t, os.MkdirAll(r.path("pool/sent"), 0o700))
	for _, name := range []string{"at-boot.json", "writers.json", "pins.json", "sent/target"} {
		path := r.file("pool/"+name, []byte("{}"))
		r.fails(exitFailed, "part of the pool itself", "volume", "export", "v", path)
		r.fails(exitFailed, "own use", "device", "add", "--force", path)
		if !bytes.Equal(r.read(path), []byte("{}")) {
			t.Errorf("%s was overwritten", name)
		}
	}
}

// newMirror returns a pool of two copies on the files a and b, whose volume v holds data.
func newMirror(t *testing.T, data []byte) *rig {
	r := newRig(t)
	r.ok("pool", "create", "--copies", "2", "--size", "64M", r.path("a"), r.path("b"))
	r.put("v", data)
	return r
}

func TestSalvageOfTheStaleHalfSaysSo(t *testing.T) {
	r := newMirror(t, noise(1, mib))
	must(t, os.Rename(r.path("a"), r.path("gone")))
	r.put("later", noise(2, mib))
	must(t, os.Rename(r.path("gone"), r.path("a")))
	must(t, os.Remove(r.path("b")))
	r.expect(r.run("volume", "list"), 0, "older state")
	r.fails(exitDamage, "older data", "volume", "export", "--salvage", "v", r.path("image"))
}

func TestReplacingADeviceMakesEveryCopy(t *testing.T) {
	data, later := noise(1, mib), noise(2, 4*mib)
	r := newMirror(t, data)
	must(t, os.Remove(r.path("a")))
	r.put("later", later)
	r.expect(r.run("pool", "set", "--copies", "2"), 0, "fewer than 2 copies")
	r.expect(r.run("migrate", "--from", "dev1"), 0, "fewer than 2 copies")
	r.ok("device", "add", "--size", "64M", r.path("a"))
	r.ok("device", "remove", "dev1")
	must(t, os.Remove(r.path("b")))
	r.holds("v", data)
	r.holds("later", later)
}
