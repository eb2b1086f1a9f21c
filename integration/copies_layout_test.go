package integration

import (
	"fmt"
	"syscall"
	"testing"
)

// wantEachDeviceSpare reads everything with each of some devices away in turn.
// It serves degraded, so that the pool does not go on without them.
func (p *pool) wantEachDeviceSpare(exports map[string][]byte, devices ...string) {
	p.t.Helper()
	p.stop()
	for _, device := range devices {
		putBack := hide(p.t, device)
		p.serve("--degraded")
		p.wantContents(exports)
		p.stop()
		putBack()
	}
	p.serve()
}

func TestUnequalDevicesFillAndGrow(t *testing.T) {
	t.Parallel()
	const unit = 64 * mib
	p := poolDirectory(t)
	p.devices = []string{sparseFile(t, p.path("a"), unit), sparseFile(t, p.path("b"), unit), sparseFile(t, p.path("c"), 2*unit)}
	p.run(append([]string{"pool", "create", "--copies", "2"}, p.devices...)...)
	p.serve()
	promised, plain := p.status().CapacityBytes, newPool(t, 1, 2*unit).status().CapacityBytes
	first := p.fillUp("first", 1)
	if first < promised*95/100 || first < plain*90/100 {
		t.Errorf("it holds %d MiB of %d promised, and one device of half the total offers %d", first/mib, promised/mib, plain/mib)
	}
	p.wantProtected(2)

	// One new device has no partner with room, until old copies move to it.
	p.run("device", "add", "--size", fmt.Sprint(unit), p.path("d"))
	free := p.status().FreeBytes
	second := p.fillUp("second", 2)
	if free < unit/3 || second < free*80/100 {
		t.Errorf("a new device added %d MiB, of %d promised", second/mib, free/mib)
	}
	p.wantProtected(2)
	p.stop()
	hide(t, p.devices[2])
	p.serve()
	p.dial("first").wantNoise(0, first, 1)
	p.dial("second").wantNoise(0, second, 2)
}

func TestConversionUnderAClient(t *testing.T) {
	t.Parallel()
	p := newPool(t, 3, 64*mib)
	exports := p.history(8 * mib)
	busy := p.newPacedVolume()
	for _, copies := range []int{2, 3, 1, 3, 2} {
		busy.amidVerifiedWrites(func() { p.run("pool", "set", "--copies", fmt.Sprint(copies)) })
		p.wantProtected(copies)
		s := p.exactStatus()
		var used int64
		for _, d := range s.Devices {
			used += d.UsedBytes
		}
		if used/s.StoredBytes != int64(copies) {
			t.Errorf("with %d copies, %d stored bytes take %d", copies, s.StoredBytes, used)
		}
	}
	p.wantEachDeviceSpare(exports, p.devices...)
}

func TestConversionThatCannotFitIsRefused(t *testing.T) {
	t.Parallel()
	p, data := newPool(t, 2, 48*mib), randomBytes(1, 44*mib)
	p.load("disk", data)
	p.launch("pool", "set", "--copies", "3").fails("3", "devices")
	p.launch("pool", "set", "--copies", "2").fails("do not fit", "add a device")
	p.wantProtected(1)
	p.run("device", "add", "--size", "96M", p.path("new.img"))
	p.run("pool", "set", "--copies", "2")
	p.wantProtected(2)
	p.wantEachDeviceSpare(map[string][]byte{"disk": data}, p.devices[0], p.path("new.img"))
}

func TestMovesKeepCopiesApart(t *testing.T) {
	t.Parallel()
	p := newPool(t, 5, 96*mib, "--copies", "2")
	exports := p.history(16 * mib)
	p.run("migrate", "--from", "dev1", "--to", "dev2")
	p.wantDrained("dev1")
	p.wantProtected(2)
	p.wantEachDeviceSpare(exports, p.devices[1])

	p.launch("device", "remove", "dev2", "dev3", "dev4").fails("1 device", "2 copies")
	p.run("device", "remove", "dev1", "dev2", "dev3")
	p.launch("device", "remove", "dev4").fails("1 device", "2 copies")
	p.run("device", "resize", "dev4", "--size", "48M")
	p.wantProtected(2)
	p.wantEachDeviceSpare(exports, p.devices[3:]...)
}

// fillUp writes noise to a new volume until the pool is full, and returns how many bytes it took.
func (p *pool) fillUp(name string, seed byte) int64 {
	p.t.Helper()
	p.createVolume(name, gib)
	c := p.dial(name)
	written, err := c.fill(0, seed)
	wantErrno(p.t, err, syscall.ENOSPC)
	must(p.t, c.flush())
	must(p.t, c.disconnect())
	return written
}
