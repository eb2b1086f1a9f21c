package main

import (
	"io"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"dedupvol/internal/pool"
)

// awaitWarning returns the status once it has a warning with a phrase.
func (r *rig) awaitWarning(phrase string) poolStatus {
	r.Helper()
	for deadline := time.Now().Add(20 * time.Second); ; time.Sleep(50 * time.Millisecond) {
		s := decode[poolStatus](r, "status")
		if strings.Contains(strings.Join(s.Warnings, "\n"), phrase) {
			return s
		} else if time.Now().After(deadline) {
			r.Fatalf("no warning says %q: %q", phrase, s.Warnings)
		}
	}
}

func (r *rig) expectHealthy() {
	r.Helper()
	r.ok("scrub")
	r.ok("check")
	if s := decode[poolStatus](r, "status"); len(s.Warnings) > 0 {
		r.Errorf("warnings: %q", s.Warnings)
	}
}

func TestDataIsMovedOffAFileThatChanged(t *testing.T) {
	for change, harm := range map[string]func(r *rig) error{
		"deleted":   func(r *rig) error { return os.Remove(r.path("a")) },
		"replaced":  func(r *rig) error { return os.Rename(r.file("copy", r.read(r.path("a"))), r.path("a")) },
		"truncated": func(r *rig) error { return os.Truncate(r.path("a"), 32*mib) },
	} {
		for _, remedy := range []string{"device remove dev1", "migrate --from dev1"} {
			t.Run(change+"/"+remedy, func(t *testing.T) {
				t.Parallel()
				r, data := newPool(t), noise(1, 6*mib)
				r.put("v", data)
				server := r.serve()
				must(t, harm(r))
				for _, command := range []string{"check", "scrub"} {
					r.fails(exitDamage, "dev1", command)
				}
				r.contains(r.ok("status"), "dev1", change, "dedupvol device remove dev1")
				r.put("later", data[:mib])
				r.ok(strings.Fields(remedy)...)
				server.stop()
				r.holds("v", data)
				r.holds("later", data[:mib])
				if strings.HasPrefix(remedy, "migrate") {
					r.ok("device", "remove", "dev1")
				}
				r.expectHealthy()
			})
		}
	}
}

func TestDeletedFileIsNoticedUnaskedAndItsPathIsUsedAgain(t *testing.T) {
	r, data := newRig(t), noise(1, mib)
	r.ok("pool", "create", "--size", "64M", r.path("a"))
	r.put("v", data)
	server := r.serve("--metrics", "127.0.0.1:0")
	must(t, os.Remove(r.path("a")))
	r.awaitWarning("deleted")
	page, err := http.Get(server.MetricsURL)
	must(t, err)
	defer page.Body.Close()
	metrics, err := io.ReadAll(page.Body)
	must(t, err)
	r.contains(string(metrics), `dedupvol_device_changed{change="deleted",device="dev1"} 1`, "dedupvol_warnings 1")

	r.ok("device", "add", "--size", "64M", r.path("a"))
	r.ok("device", "remove", "dev1")
	r.expectHealthy()
	server.stop()
	r.holds("v", data)
}

func TestMirrorDropsATruncatedFileAndMendsAnOverwrittenOne(t *testing.T) {
	data := noise(1, mib)
	r := newMirror(t, data)
	r.serve()
	f, err := os.OpenFile(r.path("b"), os.O_WRONLY, 0)
	must(t, err)
	_, err = f.Write(make([]byte, 4*kib))
	must(t, err)
	must(t, f.Close())
	r.awaitWarning("overwritten")
	r.expectHealthy()

	must(t, os.Truncate(r.path("a"), mib))
	r.fails(exitDamage, "dev1", "check")
	if d := decode[[]pool.DeviceInfo](r, "device", "list")[0]; d.State != "missing" || d.Change != "truncated" {
		t.Errorf("dev1 is %+v", d)
	}
	r.holds("v", data)
}
