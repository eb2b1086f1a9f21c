package main

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"dedupvol/internal/service/pooldir"
)

func TestDestroyFreesTheDevicesAndTheDirectory(t *testing.T) {
	r := newRig(t)
	r.ok("serve", "--run", "true")
	r.ok("device", "add", "--size", "64M", r.path("outside"))
	notes := r.file("pool/notes", []byte("mine"))
	d := decode[pooldir.Destroyed](r, "pool", "destroy", "--yes")
	if left, _ := filepath.Glob(r.dir + "/*"); len(d.Deleted) != 2 || !slices.Equal(d.Erased, []string{r.path("outside")}) || !slices.Equal(left, []string{notes}) {
		t.Fatalf("got %+v, and %q are left", d, left)
	}
	r.failsWith("no_pool", "pool", "destroy", "--yes")
	r.fails(exitFailed, "label", "pool", "import", r.path("outside"))
	r.ok("pool", "create", r.path("outside"))
	r.ok("check")
}

func TestDestroySparesAPoolInUseOrWithoutConsent(t *testing.T) {
	r := newPool(t)
	data := noise(1, mib)
	r.put("vm", data)
	r.failsWith("usage", "pool", "destroy")
	r.failsWith("usage", "pool", "destroy", "--force")
	r.ok("pool", "import", "--pool", r.path("second"), r.path("a"), r.path("b"))
	r.serve()
	r.failsWith("in_use", "pool", "destroy", "--yes", "--force")
	r.failsWith("in_use", "pool", "destroy", "--yes", "--force", "--pool", r.path("second"))
	r.holds("vm", data)
}

func TestDestroySparesWhatIsNotThePools(t *testing.T) {
	other := newPool(t)
	data := noise(2, mib)
	other.put("vm", data)
	r := newRig(t)
	r.ok("pool", "create", "--size", "64M", r.path("a"))
	stray := r.file("pool/stray", data)
	r.file("pool/devices", []byte(strings.Join([]string{other.path("a"), r.path("a"), stray, r.path("gone")}, "\n")))
	r.fails(exitFailed, "of another pool", "pool", "destroy", "--yes")

	labels := r.read(r.path("pool/labels.json"))
	must(t, os.Remove(r.path("pool/labels.json")))
	r.fails(exitFailed, "several pools", "pool", "destroy", "--yes", "--force")
	r.file("pool/labels.json", labels)

	if d := decode[pooldir.Destroyed](r, "pool", "destroy", "--yes", "--force"); len(d.Warnings) != 3 || !slices.Equal(d.Erased, []string{r.path("a")}) {
		t.Errorf("got %+v", d)
	}
	if !bytes.Equal(r.read(stray), data) {
		t.Error("a file with no label was changed")
	}
	other.holds("vm", data)
}

func TestCopiesOnOneFileSystemBringAWarning(t *testing.T) {
	const warning = "dev1 and dev2 are files on one file system"
	r := newPool(t)
	r.expect(r.run("pool", "set", "--copies", "2"), exitDone, warning)
	r.ok("status", "--check")
	r.expect(r.run("pool", "create", "--pool", r.path("other"), "--copies", "2", "--size", "64M", r.path("c"), r.path("d")), exitDone, warning)
	if o := r.run("pool", "set", "--copies", "1"); o.stderr != "" {
		t.Errorf("one copy brings %q", o.stderr)
	}

	r.ok("pool", "set", "--copies", "2")
	must(t, os.Remove(r.path("b")))
	o := r.run("status", "--check", "--json")
	r.expect(o, exitFailed, "dev2")
	if len(parse[poolStatus](r, o.stdout).Warnings) == 0 {
		t.Errorf("the status is %s", o.stdout)
	}
}
