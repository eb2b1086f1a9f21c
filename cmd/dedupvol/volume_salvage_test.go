package main

import (
	"bytes"
	"os"
	"slices"
	"testing"

	"dedupvol/internal/service/control"
)

// salvaged wants an image that is data, but for zeroes in just the ranges that it lists.
func (r *rig) salvaged(export string, data []byte) []control.Extent {
	r.Helper()
	o := r.run("volume", "export", "--salvage", "--json", export, r.path("image"))
	r.expect(o, exitDamage, "could not be read")
	report, want := parse[exportReport](r, o.stdout), bytes.Clone(data)
	for _, e := range report.Unreadable {
		clear(want[e.Offset:][:e.Length])
	}
	if !bytes.Equal(r.read(r.path("image")), want) || report.DataBytes+report.ZeroBytes+report.UnreadableBytes != int64(len(data)) {
		r.Errorf("the image is not what its report says: %+v", report)
	}
	if piped := r.run("volume", "export", "--salvage", export, "-"); piped.status != exitDamage || piped.stdout != string(want) {
		r.Errorf("to standard output: status %d, %d bytes, %s", piped.status, len(piped.stdout), piped.stderr)
	} else {
		r.contains(piped.stderr, "UNREADABLE")
	}
	return report.Unreadable
}

func TestSalvageGoesPastBadBlocks(t *testing.T) {
	r := newRig(t)
	r.ok("pool", "create", "--size", "64M", r.path("a"))
	data := slices.Concat(noise(1, 2*mib), make([]byte, mib), noise(2, 4*kib+512))
	r.put("v", data)
	r.ok("volume", "export", "--salvage", "v", r.path("whole"))
	device := r.read(r.path("a"))
	for _, block := range []int{0, 255, 256, 300, 768} {
		device[bytes.Index(device, data[block*4*kib:][:4*kib])+9] ^= 1
	}
	r.file("a", device)

	want := []control.Extent{{Length: 4 * kib}, {Offset: 255 * 4 * kib, Length: 8 * kib}, {Offset: 300 * 4 * kib, Length: 4 * kib}, {Offset: 3 * mib, Length: 4 * kib}}
	for _, served := range []bool{false, true} {
		if served {
			r.serve()
		}
		r.fails(exitDamage, "--salvage", "volume", "export", "v", r.path("partial"))
		r.absent(r.path("partial"))
		if got := r.salvaged("v", data); !slices.Equal(got, want) {
			t.Errorf("unreadable: %v; want %v", got, want)
		}
	}
}

func TestSalvageWithADeviceLost(t *testing.T) {
	r := newPool(t)
	data := noise(1, 8*mib)
	r.put("v", data)
	r.ok("snapshot", "create", "v@s")
	for lost, kept := range map[string]string{"a": "b", "b": "a"} {
		must(t, os.Rename(r.path(lost), r.path("gone")))
		survivor, list := r.read(r.path(kept)), r.read(r.path("pool/devices"))
		unreadable := r.salvaged("v", data)
		s := r.serve("--degraded")
		if served := r.salvaged("v@s", data); !slices.Equal(served, unreadable) {
			t.Errorf("with a server %v is unreadable, and without %v", served, unreadable)
		}
		client, block := r.dial("v"), make([]byte, 4*kib)
		for off := int64(0); off < int64(len(data)); off += 4 * kib {
			listed := slices.ContainsFunc(unreadable, func(e control.Extent) bool { return off >= e.Offset && off < e.Offset+e.Length })
			if err := client.ReadAt(block, off); listed != (err != nil) {
				t.Fatalf("the block at %d is listed: %v, but a client that reads it gets: %v", off, listed, err)
			}
		}
		must(t, client.Close())
		s.stop()
		if !bytes.Equal(r.read(r.path(kept)), survivor) || !bytes.Equal(r.read(r.path("pool/devices")), list) {
			t.Error("a salvage changed the pool")
		}
		must(t, os.Rename(r.path("gone"), r.path(lost)))
	}
}
