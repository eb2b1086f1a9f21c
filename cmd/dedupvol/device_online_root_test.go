//go:build root

package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// bay stands for /dev. It has only the loop devices that its test made, and the pool
// searches nowhere else.
type bay struct {
	*rig
	loops map[string]string // by the name of the file behind each
}

func newBay(t *testing.T) bay {
	b := bay{newRig(t), map[string]string{}}
	must(t, os.MkdirAll(b.path("dev/disk/by-id"), 0o700))
	t.Setenv("DEDUPVOL_DEVICE_DIR", b.path("dev"))
	return b
}

// plug gives a disk a name, and returns its path. A disk that is new is blank.
func (b bay) plug(disk, name string) string {
	if b.loops[disk] == "" {
		b.tool("truncate", "--size", "64M", b.path(disk))
		loop := strings.TrimSpace(b.tool("losetup", "--find", "--show", b.path(disk)))
		b.loops[disk] = loop
		b.Cleanup(func() { b.tool("losetup", "--detach", loop) })
	}
	var loop unix.Stat_t
	must(b, unix.Stat(b.loops[disk], &loop))
	path := filepath.Join(b.path("dev"), name)
	must(b, unix.Mknod(path, unix.S_IFBLK|0o600, int(loop.Rdev)))
	return path
}

func (b bay) unplug(paths ...string) {
	for _, path := range paths {
		must(b, os.Remove(path))
	}
}

func (b bay) clone(disk, clone string) { b.tool("cp", "--sparse=always", b.path(disk), b.path(clone)) }

func TestBlockDeviceIsListedByItsStableName(t *testing.T) {
	b := newBay(t)
	sdb, sdc := b.plug("one", "sdb"), b.plug("two", "sdc")
	link := func(name, target string) string {
		must(t, os.Symlink("../../"+target, b.path("dev/disk/by-id/"+name)))
		return b.path("dev/disk/by-id/" + name)
	}
	link("ata-MODEL_1", "sdb")
	first := link("wwn-0x1", "sdb")
	b.ok("pool", "create", sdb)
	b.listsOnly(first)
	second := link("ata-MODEL_2", "sdc")
	b.ok("device", "add", sdc)
	b.listsOnly(first, second)
	b.fails(exitFailed, "already, as dev2", "device", "add", "--force", sdc)
}

func TestRenamedDisksAreFoundAtTheStart(t *testing.T) {
	b, data := newBay(t), noise(1, 6*mib)
	sdb, sdc, sdx := b.plug("one", "sdb"), b.plug("two", "sdc"), b.plug("foreign", "sdx")
	b.ok("pool", "create", sdb, sdc)
	b.ok("pool", "create", "--pool", b.path("other"), sdx)
	b.put("v", data)
	foreign := b.read(b.path("foreign"))

	// Every name shifts, and another pool's disk gets the first.
	b.unplug(sdb, sdc, sdx)
	b.plug("foreign", "sdb")
	b.plug("one", "sdc")
	sdd := b.plug("two", "sdd")
	b.holds("v", data)
	b.listsOnly(sdc, sdd)
	b.expectHealthy()
	if string(b.read(b.path("foreign"))) != string(foreign) {
		t.Error("the other pool's disk was written to")
	}
}

func TestCopyOfADiskIsNotTakenForIt(t *testing.T) {
	for name, disks := range map[string][]string{"alone": {"one"}, "with one copy": {"one", "two"}, "in a mirror": {"one", "two"}} {
		t.Run(name, func(t *testing.T) {
			b, data, mirror := newBay(t), noise(1, 8*kib), name == "in a mirror"
			create := []string{"pool", "create"}
			if mirror {
				create = append(create, "--copies", "2")
			}
			for _, disk := range disks {
				create = append(create, b.plug(disk, disk))
			}
			b.ok(create...)
			server := b.serve()
			b.ok("volume", "create", "w", "--size", "1M")
			b.ok("check")
			b.clone("one", "old")
			b.put("v", data)
			server.stop()
			b.clone("one", "twin")
			b.unplug(b.path("dev/one"))

			refused := func(phrase string) {
				status := exitFailed
				if mirror {
					status = exitDone
				}
				b.expect(b.run("gc"), status, phrase)
			}
			old := b.plug("old", "sdd")
			refused("old copy")
			refused("old copy") // by now a mirror has recorded that the device is out
			b.unplug(old)
			twin, disk := b.plug("twin", "sde"), b.plug("one", "sdf")
			refused(twin + " and " + disk)
			b.unplug(twin)
			b.holds("v", data)
			b.contains(b.ok("device", "list"), disk)
		})
	}
}

func TestDiskThatVanishesIsTakenBackWhileServed(t *testing.T) {
	b, data := newBay(t), noise(1, mib)
	sdb, sdc := b.plug("one", "sdb"), b.plug("two", "sdc")
	b.ok("pool", "create", "--copies", "2", sdb, sdc)
	b.put("v", data)
	server := b.serve()
	b.clone("one", "again")
	b.unplug(sdb)
	must(t, os.Truncate(b.path("one"), 0))
	b.tool("losetup", "--set-capacity", b.loops["one"])
	b.awaitWarning("dev1 is missing")
	b.put("later", data[:8*kib])

	sdd := b.plug("again", "sdd")
	b.fails(exitFailed, "its label is on "+sdd, "device", "online", "dev1")
	b.ok("device", "online", "dev1", sdd)
	b.ok("device", "clear", "dev1")
	b.expectHealthy()
	server.stop()
	b.listsOnly(sdc, sdd)
	b.unplug(sdc)
	b.holds("v", data)
}
