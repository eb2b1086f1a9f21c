package main

import (
	"os"
	"strings"
	"testing"

	"dedupvol/internal/pool"
)

// listsOnly wants the device list to name exactly these paths.
func (r *rig) listsOnly(paths ...string) {
	r.Helper()
	list := string(r.read(r.path("pool/devices")))
	if r.contains(list, paths...); strings.Count(list, "\n/") != len(paths) {
		r.Errorf("the list should name only %q:\n%s", paths, list)
	}
}

func TestMissingDeviceIsTakenBackAtAnotherPath(t *testing.T) {
	for _, withServer := range []bool{false, true} {
		data, later := noise(1, mib), noise(2, 2*mib)
		r, other := newMirror(t, data), newPool(t)
		must(t, os.Rename(r.path("a"), r.path("new")))
		stop := func() {}
		if withServer {
			stop = r.serve().stop
		}
		r.put("later", later)

		r.fails(exitFailed, "dedupvol device online dev1", "device", "add", r.path("new"))
		r.fails(exitFailed, "dedupvol device online dev1", "device", "reopen", "dev1")
		r.fails(exitFailed, "dev1 is still missing", "device", "online", "dev1")
		r.fails(exitFailed, "another pool", "device", "online", "dev1", other.path("a"))
		r.fails(exitFailed, "no dedupvol label", "device", "online", "dev1", r.file("blank", make([]byte, mib)))
		r.fails(exitFailed, "dev2", "device", "online", "dev2", r.path("new"))
		r.fails(exitFailed, "dev2", "device", "online", "dev2", r.file("twin", r.read(r.path("b"))))
		r.fails(exitFailed, "no such file", "device", "online", "dev1", r.path("none"))
		r.listsOnly(r.path("a"), r.path("b"))

		for range 2 {
			if d := decode[pool.DeviceInfo](r, "device", "online", "dev1", r.path("new")); d.State != "open" || d.Path != r.path("new") {
				t.Errorf("it came back as %+v", d)
			}
		}
		r.expectHealthy()
		stop()
		r.listsOnly(r.path("new"), r.path("b"))
		must(t, os.Remove(r.path("b")))
		r.holds("v", data)
		r.holds("later", later)
	}
}

func TestOnlyCopyIsTakenBackWithoutAServer(t *testing.T) {
	for _, recorded := range []bool{true, false} {
		r, data := newPool(t), noise(1, 6*mib)
		old := r.file("old", r.read(r.path("a")))
		r.put("v", data)
		if !recorded { // as a release leaves the directory
			must(t, os.Remove(r.path("pool/labels.json")))
		}
		must(t, os.Rename(r.path("a"), r.path("new")))
		r.fails(exitFailed, "dedupvol device online", "status")
		r.fails(exitFailed, "stale copy", "device", "online", "dev1", old)
		r.ok("device", "online", "dev1", r.path("new"))
		r.listsOnly(r.path("new"), r.path("b"))
		r.holds("v", data)
	}
}

func TestFileThatMovesWhileServedIsFollowed(t *testing.T) {
	r, data := newPool(t), noise(1, mib)
	r.put("v", data)
	server := r.serve()
	must(t, os.Rename(r.path("a"), r.path("new")))
	r.fails(exitDamage, "moved to "+r.path("new"), "check")
	r.ok("device", "online", "dev1")

	// The kernel does not know of a file's other hard links.
	must(t, os.Link(r.path("b"), r.path("link")))
	must(t, os.Remove(r.path("b")))
	r.fails(exitDamage, "dedupvol device online dev2 PATH", "scrub")
	r.fails(exitFailed, "does not lead to", "device", "online", "dev2")
	r.ok("device", "online", "dev2", r.path("link"))
	r.expectHealthy()
	server.stop()
	r.listsOnly(r.path("new"), r.path("link"))
	r.holds("v", data)
}
