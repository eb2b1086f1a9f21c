package main

import (
	"testing"

	"dedupvol/internal/pool"
)

func TestUndeleteBringsBackAVolumeWithItsSnapshots(t *testing.T) {
	bothWays(t, func(r *rig) {
		first, second := noise(1, mib), noise(2, mib)
		r.put("v", first)
		r.ok("volume", "delete", "v")
		r.fails(exitFailed, "--keep-deleted", "volume", "undelete", "v")
		r.fails(exitUsage, "24h", "pool", "set", "--keep-deleted", "24")
		r.contains(r.ok("pool", "set", "--keep-deleted", "36h"), "1d12h")

		r.put("v", first)
		r.ok("snapshot", "create", "v@s")
		r.ok("volume", "set", "v", "--quota", "5M")
		r.expect(r.run("volume", "delete", "-r", "v"), exitDone, "`dedupvol volume undelete v` brings it back")
		r.fails(exitFailed, "volume undelete v", "snapshot", "create", "v@t")
		r.put("v", second)
		r.fails(exitFailed, "add a new name", "volume", "undelete", "v")
		r.ok("volume", "delete", "v")
		r.ok("gc")
		r.contains(r.ok("status"), "kept for 1d12h; 2 can be undone, with 2 MiB")
		kept := decode[[]pool.DeletedInfo](r, "volume", "list", "--deleted")
		r.contains(r.ok("volume", "list", "--deleted"), kept[0].ID, kept[1].ID)
		if v := decode[pool.VolumeInfo](r, "volume", "undelete", kept[0].ID, "old"); v.QuotaBytes != 5*mib || v.ChargedBytes != mib {
			r.Errorf("it came back as %+v", v)
		}
		r.holds("old@s", first)
		r.ok("volume", "undelete", "v")
		r.holds("v", second)

		r.expect(r.run("snapshot", "delete", "old@s"), exitDone, "undelete old@s NEW_NAME")
		r.fails(exitFailed, "only as a new volume", "volume", "undelete", "old@s")
		r.ok("volume", "undelete", "old@s", "s")
		r.holds("s", first)
		r.ok("volume", "delete", "s")
		r.ok("volume", "purge", "s")
		r.fails(exitFailed, "nothing is kept", "volume", "undelete", "s")
		r.fails(exitFailed, "nothing is kept", "volume", "purge", "s")
		r.contains(r.ok("pool", "history"), "volume undelete", "volume purge", "keep_deleted_seconds=129600")
	})
}

func TestAShrinkSaysWhatItDroppedAndCanBeUndone(t *testing.T) {
	bothWays(t, func(r *rig) {
		data := noise(1, 4*mib)
		r.put("v", data)
		r.ok("volume", "resize", "v", "--size", "1G")
		r.expect(r.run("volume", "resize", "v", "--size", "4M", "--json"), exitDone, "from 1 GiB to 4 MiB dropped no data")
		r.ok("pool", "set", "--keep-deleted", "1h")
		r.expect(r.run("volume", "resize", "v", "--size", "1M", "--quiet"), exitDone, "dropped 3 MiB of data")
		r.ok("snapshot", "create", "v@small")
		r.ok("volume", "undelete", "v")
		r.holds("v", data)
		r.expect(r.run("snapshot", "rollback", "v@small"), exitDone, "volume undelete v")
		r.holds("v", data[:mib])
		r.ok("volume", "undelete", "v", "before")
		r.holds("before", data)
		r.holds("v", data[:mib])
		r.ok("pool", "set", "--keep-deleted", "off")
		if kept := decode[[]pool.DeletedInfo](r, "volume", "list", "--deleted"); len(kept) > 0 {
			r.Errorf("it still keeps %+v", kept)
		}
	})
}
