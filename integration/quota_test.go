package integration

import (
	"syscall"
	"testing"
)

func (p *pool) wantCharged(volume string, bytes int64) {
	p.t.Helper()
	type info struct {
		Name    string
		Charged int64 `json:"charged_bytes"`
		Current bool  `json:"charge_current"`
	}
	for _, v := range decode[[]info](p.t, p.run("volume", "list", "--json")) {
		if v.Name == volume && v.Charged == bytes && v.Current {
			return
		}
	}
	p.t.Errorf("want %d bytes charged to %s, in\n%s", bytes, volume, p.run("volume", "list"))
}

// TestAQuotaStopsOneGuest has a guest rewrite its disk under snapshots, which would fill the pool.
func TestAQuotaStopsOneGuest(t *testing.T) {
	t.Parallel()
	p, address := newPool(t, 1, 64*mib), loopbackAddress(t)
	p.restart("--metrics", address)
	p.run("volume", "create", "hog", "--size", "8M", "--quota", "24M")
	p.run("volume", "create", "neighbour", "--size", "16M", "--quota", "16M")
	wantWords(t, p.run("status", "--check"), "which fits")
	hog := p.dial("hog")
	for i, name := range []string{"hog@1", "hog@2", "hog@3"} {
		must(t, hog.write(0, randomBytes(byte(i), 8*mib)))
		p.run("snapshot", "create", name)
	}
	wantErrno(t, hog.write(0, randomBytes(9, mib)), syscall.ENOSPC)
	launch(t, "qemu-io", "-f", "raw", "-c", "write 0 4k", p.uri("hog")).exits(1)
	p.awaitLog("a volume has reached its quota")
	wantWords(t, scrape(t, address), `volume_charged_bytes{volume="hog"} 2.5165824e+07`, "quota_errors_total 2", "quotas_fit 1")
	must(t, p.dial("neighbour").write(0, randomBytes(10, 16*mib)))

	hog.wantData(0, randomBytes(2, 8*mib))
	must(t, hog.trim(4*mib, 4*mib))
	p.run("snapshot", "delete", "hog@1")
	must(t, hog.write(0, randomBytes(9, 2*mib)))
	p.wantCharged("hog", 18*mib)
	p.run("snapshot", "delete", "hog@3")
	p.server.kill()
	p.serve()
	p.wantCharged("hog", 12*mib)
}

func TestThePagesOnQuotasAndUndo(t *testing.T) {
	t.Parallel()
	r := &reader{pool: newPool(t, 1, 64*mib)}
	for _, page := range []string{"quotas.md", "undo.md"} {
		for _, s := range readManual(t, page) {
			r.follow(s)
		}
	}
	wantWords(t, r.run("status"), "50 GiB of quotas", "kept for 1d")
	r.wantCharged("vm10", 0)
}
