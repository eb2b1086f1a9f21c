package main

import (
	"strings"
	"testing"

	"dedupvol/internal/pool"
)

func (r *rig) wantSnapshots(want string) {
	r.Helper()
	var names []string
	for _, s := range decode[[]pool.SnapshotInfo](r, "snapshot", "list") {
		names = append(names, snapshotExport(s).String())
	}
	if got := strings.Join(names, " "); got != want {
		r.Fatalf("the snapshots are %q, not %q", got, want)
	}
}

func TestSnapshotAndPruneAll(t *testing.T) {
	bothWays(t, func(r *rig) {
		if made := r.ok("snapshot", "create", "--all", "--json") + r.ok("snapshot", "prune", "--all", "--keep-last", "1", "--json"); made != "[]\n[]\n" {
			r.Errorf("an empty pool gives %q", made)
		}
		for _, name := range []string{"db", "web1", "web2"} {
			r.ok("volume", "create", name, "--size", "1M")
		}
		if made := decode[[]pool.SnapshotInfo](r, "snapshot", "create", "--all", "--volumes", "[!w]*", "@a"); len(made) != 1 {
			r.Errorf("made %v", made)
		}
		r.failsWith("exists", "snapshot", "create", "--all", "@a")
		r.failsWith("not_found", "snapshot", "create", "--all", "--volumes", "wbe*")
		r.failsWith("not_found", "snapshot", "prune", "--all", "--volumes", "wbe*", "--keep-last", "1")
		for _, name := range []string{"@b", "@c", "@d"} {
			r.ok("snapshot", "create", "--all", name)
		}
		r.ok("snapshot", "hold", "web2@b")
		r.contains(r.ok("snapshot", "prune", "--all", "--keep-last", "1", "--dry-run"), "deleting 6 snapshots")
		r.ok("snapshot", "prune", "--all", "--volumes", "web*", "--keep-last", "1")
		r.wantSnapshots("db@a db@b db@c db@d web1@d web2@b web2@d")
	})
}

func TestPruneAllGoesOnPastAnOpenSnapshot(t *testing.T) {
	r := newPool(t)
	r.serve()
	r.ok("volume", "create", "a", "--size", "1M")
	r.ok("volume", "create", "b", "--size", "1M")
	r.ok("snapshot", "create", "--all", "@1")
	r.ok("snapshot", "create", "--all", "@2")
	r.dial("a@1")
	o := r.run("snapshot", "prune", "--all", "--keep-last", "1", "--json")
	r.expect(o, exitFailed, "in use")
	if v := parse[[]verdict](r, o.stdout); v[0].Deleted || !v[2].Deleted {
		t.Errorf("the verdicts are %s", o.stdout)
	}
	r.wantSnapshots("a@1 a@2 b@2")
}

func TestAllIsNeverGuessed(t *testing.T) {
	r := newRig(t)
	for _, typed := range []string{
		"create --all vm", "create --all @a @b", "create --all @", "create @a", "create --volumes a*", "create --all --volumes [",
		"prune --keep-last 1", "prune --all vm --keep-last 1", "prune vm --volumes a* --keep-last 1", "prune a@b --keep-last 1",
	} {
		r.failsWith("usage", strings.Fields("snapshot "+typed)...)
	}
}
