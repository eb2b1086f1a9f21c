package main

import (
	"bytes"
	"os"
	"strings"
	"testing"

	"github.com/creack/pty"

	"dedupvol/internal/store/nbdclient/peertest"
)

const deviceBytes = 64 * mib

// deviceWith makes a sparse file that holds some bytes at some offsets.
func (r *rig) deviceWith(name string, pieces map[int64]string) string {
	f, err := os.Create(r.path(name))
	must(r, err)
	defer f.Close()
	must(r, f.Truncate(deviceBytes))
	for off, piece := range pieces {
		_, err := f.WriteAt([]byte(piece), off)
		must(r, err)
	}
	return f.Name()
}

func (r *rig) systemTool(script string, arguments ...string) string {
	r.Helper()
	return r.tool("sh", append([]string{"-c", "PATH=$PATH:/usr/sbin:/sbin; " + script}, arguments...)...)
}

func overNBD(t *testing.T, path string) string { return peertest.New(t).Nbdkit("file", path).URI() }

func TestWhatOnlyBlkidKnowsIsRefused(t *testing.T) {
	bothWays(t, func(r *rig) {
		minix := r.deviceWith("minix", nil)
		r.systemTool(`mkfs.minix -3 "$0"`, minix)
		for _, path := range []string{minix, overNBD(r.T, minix)} {
			r.fails(exitFailed, "minix", "device", "add", path)
			newRig(r.T).fails(exitFailed, "minix", "pool", "create", path)
		}
	})
}

func TestUnknownContentIsAskedAboutOrWarnedOf(t *testing.T) {
	keyboard, terminal, err := pty.Open()
	must(t, err)
	defer keyboard.Close()
	defer terminal.Close()
	test := func(r *rig, command ...string) {
		answer := func(answer, path string) outcome {
			_, err := keyboard.WriteString(answer)
			must(r, err)
			return r.runWith(r.Context(), terminal, append(command, path)...)
		}
		middle := r.deviceWith("middle", map[int64]string{33*mib + 200*kib: "a diary"})
		start := r.deviceWith("start", map[int64]string{0: "a diary"})
		for _, path := range []string{middle, overNBD(r.T, start)} {
			r.expect(answer("n\n", path), exitFailed, "is not blank")
		}
		if !bytes.HasPrefix(r.read(start), []byte("a diary")) {
			r.Error("a refused device was changed")
		}
		r.expect(answer("y\n", middle), exitDone, "is not blank")
	}
	test(newRig(t), "pool", "create")
	r := newRig(t)
	r.expect(r.run("pool", "create", r.deviceWith("script", map[int64]string{0: "a diary"})), exitDone, "not blank")
	bothWays(t, func(r *rig) {
		test(r, "device", "add")
		r.expect(r.run("device", "add", r.deviceWith("script", map[int64]string{0: "a diary"})), exitDone, "not blank")
		if o := r.run("device", "add", r.deviceWith("blank", nil)); o.status != exitDone || o.stderr != "" {
			r.Errorf("adding a blank device gives %+v", o)
		}
	})
}

func TestForceLeavesNoSignature(t *testing.T) {
	const size = deviceBytes + 32*kib
	magics := map[int64]string{
		deviceBytes - 64*kib:  "\xfc\x4e\x2b\xa9", // md 0.90
		deviceBytes - 384*kib: "\x0c\xb1\xba",     // a ZFS uberblock
		4 * mib:               "SKUL\xba\xbe",     // the spare header of LUKS2
		size - 4:              "tail",
	}
	survivors := func(r *rig, path string) (n int) {
		content := r.read(path)
		for off, magic := range magics {
			if bytes.HasPrefix(content[off:], []byte(magic)) {
				n++
			}
		}
		return n
	}
	test := func(r *rig, path, address string, command ...string) {
		r.ok(append(command, "--force", address)...)
		if n := survivors(r, path); n > 0 {
			r.Errorf("%v %s left %d signatures", command, address, n)
		}
	}
	r := newRig(t)
	file := r.deviceWith("file", magics)
	r.fails(exitFailed, "tiny", "pool", "create", "--force", file, r.file("tiny", noise(1, kib)))
	if survivors(r, file) != len(magics) {
		t.Error("a pool that was refused wiped a device")
	}
	test(r, file, file, "pool", "create")
	bothWays(t, func(r *rig) {
		file, remote := r.deviceWith("file", magics), r.deviceWith("remote", magics)
		r.fails(exitFailed, "dev1", "device", "add", "--force", "--name", "dev1", file)
		if survivors(r, file) != len(magics) {
			r.Error("a device that was refused was wiped")
		}
		test(r, file, file, "device", "add")
		test(r, remote, overNBD(r.T, remote), "device", "add")
		r.ok("device", "remove", "dev4")
	})
}

func TestDeviceListKeepsWhatPeopleWrite(t *testing.T) {
	bothWays(t, func(r *rig) {
		list, spare := r.path("pool/devices"), r.deviceWith("spare", nil)
		written := "# The spare is in bay 3.\n" + spare + "\n"
		r.file("pool/devices", append(r.read(list), written...))
		r.ok("status")
		r.ok("device", "add", r.path("c"), "--size", "64M")
		r.ok("device", "remove", "dev1")
		r.fails(exitFailed, "dev2", "device", "add", "--name", "dev2", spare)
		r.contains(string(r.read(list)), written, r.path("c"))
		r.ok("device", "add", spare)
		if text := string(r.read(list)); strings.Count(text, spare) != 1 || strings.Contains(text, r.path("a")) {
			r.Errorf("the list is %q", text)
		}
	})
	r := newPool(t)
	r.file("pool/devices", append(r.read(r.path("pool/devices")), "/no/such/disk\n"...))
	o := r.run("status")
	r.expect(o, exitDone, "/no/such/disk")
	r.contains(o.stderr, "dedupvol device add")
}

func TestAdviceForALostDeviceWorks(t *testing.T) {
	r := newPool(t)
	r.ok("device", "add", r.path("c"), "--size", "64M")
	r.put("vm", noise(1, kib))
	r.ok("migrate", "--from", "dev3")
	r.ok("device", "reopen", "dev3") // a pool opens without a device that stays drained
	must(t, os.Rename(r.path("c"), r.path("lost")))
	t.Cleanup(func() { r.ok("pool", "import", r.path("a"), r.path("b"), r.path("lost")) })
	advice := "`dedupvol pool import --degraded " + r.path("a") + " " + r.path("b") + "`"
	for _, paths := range [][]string{{r.path("a"), r.path("b")}, {r.path("a"), r.path("c"), r.path("b")}} {
		must(t, os.RemoveAll(r.dir))
		o := r.run(append([]string{"pool", "import"}, paths...)...)
		r.expect(o, exitFailed, advice)
		r.contains(o.stderr, "`dedupvol serve --degraded`")
	}
	r.expect(r.run("pool", "import", "--degraded", r.path("a"), r.path("b")), exitDone, "serve --degraded")
	r.serve("--degraded")
	r.holds("vm", noise(1, kib))
}
