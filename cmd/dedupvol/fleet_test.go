package main

import (
	"testing"

	"dedupvol/internal/pool"
)

func TestAnImportKeepsToItsQuota(t *testing.T) {
	bothWays(t, func(r *rig) {
		image := r.file("image", noise(1, 2*mib))
		r.fails(exitFailed, "more data than the quota of 1 MiB", "volume", "import", "v", image, "--quota", "1M")
		r.fails(exitUsage, "write a unit", "volume", "import", "v", image, "--quota", "40")
		r.ok("volume", "import", "v", image, "--quota", "2M")
		r.ok("volume", "import", "w", image, "--quota", "none")
		if v := decode[[]pool.VolumeInfo](r, "volume", "list"); len(v) != 2 || v[0].QuotaBytes != 2*mib || v[0].ChargedBytes != 2*mib || v[1].QuotaBytes != 0 {
			r.Errorf("the volumes are %+v", v)
		}
	})
}

func TestACloneKeepsItsOriginThroughRollbackAndUndelete(t *testing.T) {
	r := newPool(t)
	r.ok("pool", "set", "--keep-deleted", "1h")
	r.put("golden", noise(1, 2*mib))
	r.ok("snapshot", "create", "golden@s")
	r.ok("snapshot", "clone", "golden@s", "clone")
	r.ok("snapshot", "create", "clone@own")
	for _, words := range [][]string{
		{"snapshot", "rollback", "clone@own"}, {"volume", "resize", "clone", "--size", "1M"}, {"volume", "undelete", "clone"}, {"snapshot", "delete", "clone@own"}, {"gc"},
	} {
		r.ok(words...)
		if v := decode[[]pool.VolumeInfo](r, "volume", "list"); v[0].Origin != "golden@s" || v[1].Origin != "" {
			t.Errorf("after %q the origins are %q and %q", words, v[0].Origin, v[1].Origin)
		}
	}
}

func TestHistoryNamesWhatWasPruned(t *testing.T) {
	r := newPool(t)
	r.ok("volume", "create", "v", "--size", "1M")
	for _, name := range []string{"v@a", "v@b", "v@c"} {
		r.ok("snapshot", "create", name)
	}
	r.ok("snapshot", "prune", "--all", "--keep-last", "1")
	r.contains(r.ok("pool", "history"), "count=2 snapshots=v@a,v@b\n")
}

func TestAGrantThatFitsNoVolumeSaysSo(t *testing.T) {
	r := newPool(t)
	r.ok("volume", "create", "vm01", "--size", "1M")
	r.ok("snapshot", "create", "vm01@old")
	r.expect(r.run("access", "grant", "cert:a", "*old"), exitDone, `no volume matches "*old" yet`)
	if o := r.run("access", "grant", "cert:a", "vm0*"); o.status != exitDone || o.stderr != "" {
		t.Errorf("a grant that fits gives %+v", o)
	}
}

func TestOtherToolsWordsLeadToTheCommand(t *testing.T) {
	r := newRig(t)
	for _, c := range [][3]string{
		{"volume", "remove", "delete"}, {"volume", "rm", "delete"}, {"volume", "destroy", "delete"}, {"snapshot", "remove", "delete"},
		{"device", "delete", "remove"}, {"access", "remove", "revoke"}, {"pool", "delete", "destroy"},
		{"volume", "restore", "undelete"}, {"snapshot", "restore", "rollback"}, {"volume", "ls", "list"}, {"device", "create", "add"},
	} {
		r.fails(exitUsage, `did you mean "`+c[2]+`"`, c[0], c[1], "x")
	}
}
