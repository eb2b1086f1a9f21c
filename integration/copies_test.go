package integration

import (
	"fmt"
	"slices"
	"testing"
)

// labelAreaBytes is what a pool keeps for its labels at each end of a device.
const labelAreaBytes = 64 * kib

func TestEachDeviceIsOverwrittenInTurn(t *testing.T) {
	t.Parallel()
	const size = 48 * mib
	for _, served := range []bool{false, true} {
		p := newPool(t, 2, size, "--copies", "2")
		exports, address := p.history(8*mib), loopbackAddress(t)
		for i, device := range p.devices {
			p.restart("--metrics", address)
			if !served {
				p.stop()
			}
			overwrite(t, device, labelAreaBytes, randomBytes(byte(50+i), size-2*labelAreaBytes))
			if !served {
				p.serve("--metrics", address)
			}
			p.wantContents(exports)
			wantWords(t, p.run("scrub"), "mended from other copies, 0 healed and 0 left")

			s := p.status()
			if s.Devices[i].ChecksumErrors == 0 || s.Devices[1-i].ChecksumErrors != 0 {
				t.Errorf("want checksum errors on dev%d alone, got %+v", i+1, s)
			}
			wantWords(t, scrape(t, address), fmt.Sprintf(`device_errors_total{device="dev%d",kind="checksum"} %d`, i+1, s.Devices[i].ChecksumErrors))
			p.run("device", "clear", s.Devices[i].Name) // the counts outlast a restart
		}
		p.crashAndRestart()
		p.wantContents(exports)
	}
}

func TestDeviceComesBack(t *testing.T) {
	t.Parallel()
	for _, restart := range []bool{false, true} {
		p := newPool(t, 2, 64*mib, "--copies", "2")
		exports := p.history(4 * mib)
		p.stop()
		putBack := hide(t, p.devices[0])
		p.serve()
		p.wantWithout("dev1")
		exports["base"] = randomBytes(7, 4*mib)
		must(t, p.dial("base").writeFUA(0, exports["base"]))

		if restart {
			p.server.kill()
		}
		if putBack(); restart {
			p.serve()
		}
		p.wantContents(exports)
		p.awaitCaughtUp("dev1")
		p.server.kill()
		hide(t, p.devices[1])
		p.serve()
		p.wantContents(exports)
	}
}

func TestStaleAndDivergedHalvesAreRefused(t *testing.T) {
	t.Parallel()
	p := newPool(t, 2, 64*mib, "--copies", "2")
	old, newer, other := randomBytes(1, mib), randomBytes(2, mib), randomBytes(3, mib)
	p.load("disk", old)
	p.stop()
	putBack := hide(t, p.devices[0])
	p.serve()
	must(t, p.dial("disk").writeFUA(0, newer))
	p.stop()
	putBack()

	putBack = hide(t, p.devices[1])
	p.launch("serve", "--run", "true").fails("without dev1", "pool import --force")
	p.launch("pool", "import", p.devices[0]).fails("without dev1")
	p.run("pool", "import", "--force", p.devices[0])
	p.serve()
	p.wantContent("disk", old)
	must(t, p.dial("disk").writeFUA(0, other))
	p.stop()
	putBack()

	p.launch("pool", "import", p.devices[0], p.devices[1]).fails("dev1", "dev2", "diverged")
	p.run("pool", "import", "--force", p.devices[1])
	p.serve()
	p.wantContent("disk", newer)
	p.run("device", "add", "--force", p.devices[0])
	p.run("device", "remove", "dev1")
	p.awaitCaughtUp("dev3")
	p.restart()
	p.wantProtected(2)
	p.wantContent("disk", newer)
}

func TestMoreLostThanCopies(t *testing.T) {
	t.Parallel()
	const size = 40 * mib
	p, data := newPool(t, 3, 64*mib, "--copies", "2"), randomBytes(1, size)
	p.load("disk", data)
	p.stop()
	putBack := []func(){hide(t, p.devices[0]), hide(t, p.devices[1])}
	p.launch("serve", "--run", "true").fails("dev1", "dev2", "--degraded")
	p.serve("--degraded")

	gone := decode[[]extent](t, p.run("owners", "dev1", "--json"))
	if len(gone) == 0 {
		t.Error("nothing is named as gone")
	}
	c := p.dial("disk")
	for offset := int64(0); offset < size; offset += 16 * blockBytes {
		named := slices.ContainsFunc(gone, func(e extent) bool { return offset >= e.Offset && offset < e.Offset+e.Length })
		if got, err := c.read(offset, blockBytes); named != (err != nil) {
			t.Fatalf("the block at %d is named as gone: %v, but reading it gives: %v", offset, named, err)
		} else if err == nil {
			wantBytes(t, "a block that is left", got, data[offset:][:blockBytes])
		}
	}
	p.stop()
	putBack[0]()
	putBack[1]()
	p.serve()
	p.wantProtected(2)
	p.wantContent("disk", data)
}
