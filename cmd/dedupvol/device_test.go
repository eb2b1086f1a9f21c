package main

import (
	"os"
	"strings"
	"testing"

	"dedupvol/internal/pool"
)

func TestDevices(t *testing.T) {
	bothWays(t, func(r *rig) {
		data := noise(1, 6*mib)
		r.put("vm", data)
		list := string(r.read(r.path("pool/devices")))
		r.fails(exitFailed, "ext4", "device", "add", r.ext4("ext4"))
		r.fails(exitFailed, "already, as dev1", "device", "add", "--force", r.path("a"))
		r.fails(exitFailed, "dev2", "device", "add", "--name", "dev2", "--size", "64M", r.path("c"))
		r.absent(r.path("c"))
		if got := string(r.read(r.path("pool/devices"))); got != list {
			r.Errorf("refusals left the list as %q", got)
		}

		r.Chdir(r.root)
		if d := decode[pool.DeviceInfo](r, "device", "add", "c", "--size", "64M"); d.Name != "dev3" || d.Path != r.path("c") {
			r.Errorf("added %+v", d)
		}
		r.contains(r.ok("device", "resize", "dev3", "--size", "96M"), "96 MiB")
		r.fails(exitFailed, `did you mean "dev1"`, "device", "remove", "deb1")
		r.fails(exitFailed, "the device dev1", "device", "remove", r.path("a"))
		r.ok("device", "remove", "dev1")
		must(r, os.Remove(r.path("a")))
		if list := string(r.read(r.path("pool/devices"))); strings.Contains(list, r.path("a")) || !strings.Contains(list, r.path("c")) {
			r.Errorf("the list is %q", list)
		}
		r.contains(r.ok("device", "map", "dev3"), "dev3: ", "...")
		r.holds("vm", data)
	})
}

func TestPoolRefusesItsOwnExport(t *testing.T) {
	r := newPool(t)
	r.serve()
	r.ok("volume", "create", "vm", "--size", "1G")
	r.fails(exitFailed, "this very pool", "device", "add", r.uri("vm"))
}

func TestDeviceMapMarks(t *testing.T) {
	var out strings.Builder
	printDeviceMap(&out, pool.DeviceMap{Name: "dev1", SegmentBytes: 100, Segments: []pool.SegmentUse{
		{Kind: "label"}, {Kind: "data", LiveBytes: 99}, {Kind: "data", LiveBytes: 42}, {Kind: "data"}, {Kind: "metadata"}, {Kind: "free"}, {Kind: "closed"},
	}})
	newRig(t).contains(out.String(), "0 B\tL#40M.x\n")
}
