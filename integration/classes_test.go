package integration

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

type classStatus struct {
	Classes struct {
		SlowLogCopies int   `json:"slow_log_copies"`
		DemotedBytes  int64 `json:"demoted_bytes"`
	} `json:"classes"`
	Devices []struct {
		Class string `json:"class"`
	} `json:"devices"`
}

func (p *pool) classStatus() classStatus {
	p.t.Helper()
	return decode[classStatus](p.t, p.run("status", "--json"))
}

func (p *pool) wantClasses(want string) {
	p.t.Helper()
	var classes []string
	for _, d := range p.classStatus().Devices {
		classes = append(classes, d.Class)
	}
	if got := strings.Join(classes, " "); got != want {
		p.t.Fatalf("the devices are %s; want %s", got, want)
	}
}

// hardDisk serves the model of one, made quick.
func hardDisk(t *testing.T) store {
	t.Helper()
	dir := scratch(t)
	return nbdkit(t, dir+"/sock", "python", absolute(t, "testdata/hard-disk"), "seek=0.1", "rate=2000", "file="+sparseFile(t, dir+"/image", 256*mib))
}

func TestDataMovesToHardDisksAndOutlivesTheSSDs(t *testing.T) {
	t.Parallel()
	p, address := poolDirectory(t), loopbackAddress(t)
	ssds := []string{p.path("ssd1.img"), p.path("ssd2.img")}
	p.run("pool", "create", "--copies", "2", "--size", fmt.Sprint(64*mib), ssds[0], hardDisk(t).uri(), hardDisk(t).uri())
	p.serve("--metrics", address)
	wantWords(t, p.run("status"), "Fast", "Slow", "each flush waits", "add 1 fast device")
	p.run("device", "add", "--class", "slow", "--size", fmt.Sprint(64*mib), ssds[1])
	p.wantClasses("fast slow slow slow")
	p.launch("device", "set", "dev4", "--class", "ssd").fails("fast or slow")
	p.run("device", "set", "dev4", "--class", "fast")
	p.crashAndRestart()
	p.restart("--metrics", address)
	p.wantClasses("fast slow slow fast")
	wantWords(t, p.run("device", "list"), "CLASS")
	if n := p.classStatus().Classes.SlowLogCopies; n != 0 {
		t.Errorf("with two fast devices, %d copies of the log are slow", n)
	}

	archive := randomBytes(1, 8*mib)
	p.load("archive", archive)
	wantWords(t, p.run("volume", "set", "archive", "--class", "slow"), "pinned to slow devices")
	p.run("volume", "create", "db", "--size", "1M", "--class", "fast")
	wantWords(t, p.run("volume", "list", "--json"), `"fast"`, `"slow"`)
	bulk := randomBytes(2, 80*mib)
	p.load("bulk", bulk)
	p.server.await("the data to move down", func() bool {
		s := p.classStatus()
		return s.Classes.DemotedBytes >= 12*mib && len(decode[struct{ Jobs []struct{} }](t, p.run("status", "--json")).Jobs) == 0
	})
	wantWords(t, scrape(t, address), `dedupvol_device_class{class="slow",device="dev2"} 1`, `dedupvol_class_used_bytes{class="fast"}`, "dedupvol_demoted_bytes_total")
	p.wantContent("bulk", bulk)
	p.wantNoWarning()

	p.run("snapshot", "create", "archive@kept")
	p.retire()
	for _, path := range ssds {
		must(t, os.Remove(path))
	}
	p.serve("--degraded")
	p.wantContent("archive@kept", archive)
	p.stop()
}
