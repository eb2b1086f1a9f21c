package integration

import (
	"os"
	"testing"
)

type migration struct {
	State      string `json:"state"`
	TotalBytes int64  `json:"total_bytes"`
	MovedBytes int64  `json:"moved_bytes"`
}

func (p *pool) migration() migration {
	p.t.Helper()
	return decode[migration](p.t, p.run("migrate", "status", "--json"))
}

func TestDrainUnderLoadThenRemove(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, 512*mib)
	exports := p.history(32 * mib)
	unique := p.exactStatus().UniqueBytes
	p.run("device", "add", "--size", "512M", p.path("new.img"))
	p.drainUnderFio()

	p.restart()
	p.load("again", exports["base@0"])
	p.wantUniqueBytes(unique)
	p.wantDrained("dev1")

	p.run("device", "remove", "dev1")
	must(t, os.Remove(p.devices[0]))
	p.crashAndRestart()
	if devices := p.status().Devices; len(devices) != 1 || devices[0].Name != "dev2" {
		t.Errorf("want dev2 alone, got %+v", devices)
	}
	p.wantContents(exports)
}

func TestMigrationResumesAfterKill(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, 256*mib)
	exports := p.history(48 * mib)
	p.run("device", "add", "--size", "256M", p.path("new.img"))
	p.run("migrate", "--from", "dev1", "--rate", "12M", "--detach")
	p.server.await("the first bytes to move", func() bool { return p.migration().MovedBytes > 0 })
	p.server.kill()
	if m := p.migration(); m.State != "paused" {
		t.Fatalf("with no server, want the migration paused, got %+v", m)
	}

	p.serve()
	p.server.await("the migration to end", func() bool { return p.migration().State != "running" })
	if m := p.migration(); m.State != "done" {
		t.Fatalf("want the migration done, got %+v", m)
	}
	p.wantDrained("dev1")
	p.wantContents(exports)
}

func TestShrinkDevice(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, 512*mib)
	p.load("filler", randomBytes(9, 128*mib))
	exports := p.history(16 * mib)
	p.launch("device", "resize", "dev1", "--size", "96M").exits(exitFailed)
	p.run("volume", "delete", "filler")
	p.run("device", "resize", "dev1", "--size", "96M")
	info, err := os.Stat(p.devices[0])
	must(t, err)
	if info.Size() != 96*mib {
		t.Errorf("the file has %d bytes, want %d", info.Size(), 96*mib)
	}
	p.crashAndRestart()
	p.wantContents(exports)
}

func TestDefragUnderSnapshots(t *testing.T) {
	t.Parallel()
	type report struct {
		Before     int64 `json:"fragments_before"`
		After      int64 `json:"fragments_after"`
		MovedBytes int64 `json:"moved_bytes"`
	}
	p := newPool(t, 2, 128*mib)
	p.createVolume("disk", 16*mib)
	fioVerify(t, p.uri("disk"), 16*mib, "--bs=4k").exits(0)
	p.run("snapshot", "create", "disk@scattered")

	if first := decode[[]report](t, p.run("defrag", "disk", "--json"))[0]; first.After*100 > first.Before {
		t.Errorf("want a hundredth of the fragments, got %+v", first)
	}
	if second := decode[[]report](t, p.run("defrag", "disk", "--json"))[0]; second.MovedBytes != 0 {
		t.Errorf("a second run moved data: %+v", second)
	}
	p.wantUniqueBytes(16 * mib)
	p.crashAndRestart()
	fioVerify(t, p.uri("disk"), 16*mib, "--bs=4k", "--verify_only").exits(0)
	run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", p.uri("disk"), p.uri("disk@scattered"))
}
