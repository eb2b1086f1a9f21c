package main

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/content"
	"dedupvol/internal/service/control"
)

func TestSnapshots(t *testing.T) {
	bothWays(t, func(r *rig) {
		data := noise(1, 64*kib)
		r.put("vm", data)
		timed := strings.TrimSpace(r.ok("snapshot", "create"))
		r.ok("volume", "resize", "vm", "--size", "16K")
		r.ok("volume", "resize", "vm", "--size", "64K")
		r.ok("snapshot", "create", "vm@short")
		if got := decode[[]control.Extent](r, "snapshot", "diff", timed, "vm"); !slices.Equal(got, []control.Extent{{Offset: 16 * kib, Length: 48 * kib}}) {
			r.Errorf("the difference is %v", got)
		}
		r.ok("snapshot", "rollback", timed)
		r.holds("vm", data)
		r.ok("snapshot", "clone", "vm@short", "twin")
		r.fails(exitFailed, `did you mean "short"`, "snapshot", "delete", "vm@shrot")
		r.ok("snapshot", "delete", "vm@short")
		r.holds("twin", append(data[:16*kib], make([]byte, 48*kib)...))
		if list := decode[[]pool.SnapshotInfo](r, "snapshot", "list"); len(list) != 1 || snapshotExport(list[0]).String() != timed {
			r.Errorf("the snapshots are %+v", list)
		}
	})
}

func TestPrune(t *testing.T) {
	r := newPool(t)
	r.serve()
	r.ok("volume", "create", "vm", "--size", "1M")
	for _, name := range []string{"d", "c", "b", "a"} {
		r.ok("snapshot", "create", "vm@"+name)
	}
	left := func(want string) {
		t.Helper()
		got := ""
		for _, s := range decode[[]pool.SnapshotInfo](r, "snapshot", "list", "vm") {
			got += s.Name
		}
		if got != want {
			t.Errorf("%q are left; want %q", got, want)
		}
	}
	r.contains(r.ok("snapshot", "prune", "vm", "--keep-last", "1", "--dry-run"), "would delete", "keep")
	left("dcba")
	client := r.dial("vm@d")
	r.fails(exitFailed, "vm@d", "snapshot", "prune", "vm", "--keep-last", "2")
	left("dba")
	must(t, client.Close())
	if verdicts := decode[[]verdict](r, "snapshot", "prune", "vm", "--keep-daily", "1"); !verdicts[0].Deleted || !verdicts[2].Keep {
		t.Errorf("got %+v", verdicts)
	}
	left("a")
}

func TestSendAndDirtyBitmaps(t *testing.T) {
	r, backup := newPool(t), newPool(t)
	s := r.serve()
	backup.serve()
	data := slices.Concat(noise(1, 2*mib), make([]byte, mib))
	r.put("vm", data)
	r.ok("snapshot", "create", "vm@one")
	junk := noise(2, 5*mib)
	backup.put("copy", junk)
	backup.put("small", junk[:mib])
	backup.ok("snapshot", "create", "copy@fixed")

	r.fails(exitFailed, "too small", "snapshot", "send", "vm@one", backup.uri("small"))
	r.fails(exitFailed, "read-only", "snapshot", "send", "vm@one", backup.uri("copy@fixed"))
	backup.holds("small", junk[:mib])
	r.ok("snapshot", "send", "vm@one", backup.uri("copy"))
	backup.holds("copy", slices.Concat(data, junk[3*mib:]))

	r.ok("volume", "resize", "vm", "--size", "4M")
	data = append(data, make([]byte, mib)...)
	client := r.dial("vm")
	must(t, client.Trim(64*kib, 64*kib))
	clear(data[64*kib : 128*kib])
	must(t, client.WriteAt(noise(3, 4*kib), 2*mib))
	copy(data[2*mib:], noise(3, 4*kib))
	r.ok("snapshot", "create", "vm@two")

	type extent struct{ Offset, Length, Type int64 }
	dirty := parse[[]extent](r, r.tool("nbdinfo", "--json", "--map=qemu:dirty-bitmap:one", r.uri("vm@two")))
	dirty = slices.DeleteFunc(dirty, func(e extent) bool { return e.Type == 0 })
	if !slices.Equal(dirty, []extent{{64 * kib, 64 * kib, 1}, {2 * mib, 4 * kib, 1}}) {
		t.Errorf("the dirty extents are %v", dirty)
	}
	s.stop()
	if sent := decode[content.Copied](r, "snapshot", "send", "--since", "vm@one", "vm@two", backup.uri("copy")); sent.DataBytes != 4*kib {
		t.Errorf("sent %+v", sent)
	}
	backup.holds("copy", slices.Concat(data, junk[4*mib:]))
}

func TestFreezeSparesThePoolsFileSystem(t *testing.T) {
	r := newPool(t)
	r.put("vm", bytes.Repeat([]byte{1}, kib))
	// The scratch directory is no mount point, so nothing can be frozen here even if the guard fails.
	r.fails(exitFailed, "holds the pool", "snapshot", "create", "--freeze", r.root)
	r.fails(exitFailed, "no such file", "snapshot", "create", "--freeze", r.path("nowhere"))
	if list := r.ok("snapshot", "list", "--json"); list != "[]\n" {
		t.Errorf("a refusal made %s", list)
	}
}
