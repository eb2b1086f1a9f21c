package main

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"dedupvol/internal/host/image"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
	"dedupvol/internal/service/pooldir"
)

func (r *rig) hasSnapshots(want ...string) {
	r.Helper()
	var got []string
	for _, s := range decode[[]pool.SnapshotInfo](r, "snapshot", "list") {
		got = append(got, snapshotExport(s).String())
	}
	if !slices.Equal(got, want) {
		r.Errorf("the snapshots are %q; want %q", got, want)
	}
}

func TestHolds(t *testing.T) {
	bothWays(t, func(r *rig) {
		r.ok("volume", "create", "v", "--size", "1M")
		for _, name := range []string{"v@a", "v@b", "v@c"} {
			r.ok("snapshot", "create", name)
		}
		r.fails(exitFailed, "snapshot list", "snapshot", "hold", "v@missing")
		r.ok("snapshot", "hold", "v@a")
		r.ok("snapshot", "hold", "v@a")
		r.contains(r.ok("snapshot", "list"), "HELD", "held")
		r.contains(r.ok("snapshot", "list", "--json"), `"held": true`)
		r.fails(exitFailed, "held", "snapshot", "delete", "v@a")
		r.fails(exitFailed, "held", "volume", "delete", "v", "--recursive")
		r.hasSnapshots("v@a", "v@b", "v@c")
		r.contains(r.ok("snapshot", "prune", "v", "--keep-last", "1"), "held")
		r.hasSnapshots("v@a", "v@c")
		r.ok("snapshot", "release", "v@a")
		r.ok("snapshot", "delete", "v@a")
	})
}

func TestPruneMatches(t *testing.T) {
	r := newPool(t)
	r.ok("volume", "create", "v", "--size", "1M")
	for _, name := range []string{"v@golden", "v@auto-1", "v@auto-2", "v@manual"} {
		r.ok("snapshot", "create", name)
	}
	for _, glob := range []string{"auto-[", "v@auto-*", ""} {
		r.fails(exitUsage, "--match", "snapshot", "prune", "v", "--keep-last", "1", "--match", glob)
	}
	r.fails(exitDone, "no snapshot of v matches", "snapshot", "prune", "v", "--keep-last", "1", "--match", "auto")
	r.ok("snapshot", "prune", "v", "--keep-last", "1", "--match", "auto-*")
	r.hasSnapshots("v@golden", "v@auto-2", "v@manual")
	r.ok("snapshot", "prune", "v", "--keep-last", "1", "--match", "[!g]*")
	r.hasSnapshots("v@golden", "v@manual")
}

func TestDryRunCountsWhatOnlyTheDoomedShare(t *testing.T) {
	bothWays(t, func(r *rig) {
		r.put("v", noise(1, 2*mib))
		r.ok("snapshot", "create", "v@a")
		r.ok("snapshot", "create", "v@b")
		r.ok("volume", "resize", "v", "--size", "512K")
		r.ok("snapshot", "create", "v@c")
		r.contains(r.ok("snapshot", "prune", "v", "--keep-last", "2", "--dry-run"), "deleting 1 snapshot would free 0 B")
		r.contains(r.ok("snapshot", "prune", "v", "--keep-last", "1", "--dry-run"), "deleting 2 snapshots would free 1.5 MiB")
		r.contains(r.ok("snapshot", "prune", "v", "--keep-last", "1", "--dry-run", "--json"), `"total_freed_bytes": 1572864`)
		r.hasSnapshots("v@a", "v@b", "v@c")
	})
}

func TestSnapshotsTogether(t *testing.T) {
	bothWays(t, func(r *rig) {
		r.put("a", noise(1, 4*kib))
		r.put("b", noise(2, 4*kib))
		if one := decode[pool.SnapshotInfo](r, "snapshot", "create", "b@taken"); one.Name != "taken" {
			r.Errorf("one snapshot gives %+v", one)
		}
		r.fails(exitFailed, "taken", "snapshot", "create", "a@taken", "b@taken")
		r.fails(exitFailed, "volume list", "snapshot", "create", "a@x", "missing@x")
		r.fails(exitUsage, "twice", "snapshot", "create", "a@x", "a@y")
		r.fails(exitUsage, "", "snapshot", "create", "a@x", "b@")
		r.hasSnapshots("b@taken")
		if names := r.ok("snapshot", "create", "b@y", "a@x"); names != "b@y\na@x\n" {
			r.Errorf("the names printed are %q", names)
		}
		r.holds("a@x", noise(1, 4*kib))
		r.holds("b@y", noise(2, 4*kib))
		if both := decode[[]pool.SnapshotInfo](r, "snapshot", "create", "a", "b"); both[0].Name != both[1].Name || !both[0].Created.Equal(both[1].Created) {
			r.Errorf("two snapshots of one instant are %+v", both)
		}
	})
}

func TestFreezeLooksAtEveryMountpoint(t *testing.T) {
	r := newPool(t)
	r.serve()
	r.put("vm", noise(1, kib))
	// /proc is a mount point of no volume, and cannot be frozen even if the guard fails.
	r.fails(exitFailed, "for a snapshot of vm", "snapshot", "create", "--freeze", "/proc", "vm@a")
	r.fails(exitFailed, "for a snapshot of vm", "snapshot", "create", "--freeze", "/proc", "--freeze", r.path("nowhere"))
	r.fails(exitFailed, "no,where", "snapshot", "create", "--freeze", r.path("no,where"))
	r.fails(exitUsage, "empty", "snapshot", "create", "--freeze", "/proc", "--freeze", "")
	r.hasSnapshots()
}

// A command looks a name up, may wait for an answer, and then acts.
func TestNamesThatChangeUnderACommand(t *testing.T) {
	r := newPool(t)
	r.serve()
	ctx, client := context.Background(), &control.Client{Dir: pooldir.Dir(r.dir)}
	r.put("v", noise(1, 4*kib))
	for _, test := range []struct {
		want    string
		gone    bool
		changes [][]string
	}{
		{"replaced", true, [][]string{{"snapshot", "delete", "v@s"}, {"snapshot", "create", "v@s"}}},
		{"renamed to w@s", false, [][]string{{"volume", "rename", "v", "w"}, {"snapshot", "clone", "w@s", "v"}, {"snapshot", "create", "v@s"}}},
	} {
		r.ok("snapshot", "create", "v@s")
		meant, err := control.Identify.Call(ctx, client, control.ParseExport("v@s"), nil)
		must(t, err)
		for _, change := range test.changes {
			r.ok(change...)
		}
		_, deletion := control.DeleteSnapshot.Call(ctx, client, meant, nil)
		_, rollback := control.Rollback.Call(ctx, client, meant, nil)
		_, export := client.Read(ctx, control.Changes{Export: meant.Export, ID: meant.ID}, image.NewStream(io.Discard), nil)
		_, since := client.Read(ctx, control.Changes{Export: control.ParseExport("v"), Since: meant.Export, SinceID: meant.ID}, image.NewStream(io.Discard), nil)
		for _, err := range []error{deletion, rollback, export, since} {
			if err == nil || !strings.Contains(err.Error(), test.want) || errors.Is(err, pool.ErrNotFound) != test.gone {
				t.Errorf("got %v; want %q", err, test.want)
			}
		}
		r.ok("snapshot", "delete", "v@s")
	}
}

func TestPruneRefusesAClassThatItCannotRead(t *testing.T) {
	r := newPool(t)
	r.put("v", noise(1, kib))
	r.fails(exitUsage, "no pattern", "snapshot", "prune", "v", "--keep-last", "1", "--match", "auto-[[:digit:]]*")
}
