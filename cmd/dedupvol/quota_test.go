package main

import (
	"errors"
	"strings"
	"syscall"
	"testing"

	"dedupvol/internal/pool"
)

func TestQuotasAreSetShownAndAddedUp(t *testing.T) {
	bothWays(t, func(r *rig) {
		r.put("golden", noise(1, 2*mib))
		r.ok("snapshot", "create", "golden@s")
		r.ok("snapshot", "clone", "golden@s", "clone", "--quota", "10M")
		r.ok("volume", "create", "new", "--size", "1G", "--quota", "20M")
		r.contains(r.ok("status"), "30 MiB of quotas + 0 B orphaned + 2 MiB outside them = 32 MiB", "1 volume without a quota")
		r.expect(r.run("volume", "set", "golden", "--quota", "1M"), exitDone, "golden is charged 2 MiB already")
		r.fails(exitFailed, `"golden" has reached its quota`, "status", "--check")
		r.ok("volume", "set", "golden", "--quota", "2200K")
		r.fails(exitFailed, `"golden" is near its quota`, "status", "--check")
		if v := decode[[]pool.VolumeInfo](r, "volume", "list"); v[0].ChargedBytes != 0 || v[0].QuotaBytes != 10*mib || v[1].ChargedBytes != 2*mib || !v[1].ChargeCurrent {
			r.Errorf("the volumes are %+v", v)
		}
		r.ok("volume", "delete", "-r", "golden")
		r.ok("gc")
		r.contains(r.ok("status", "--check"), "30 MiB of quotas + 2 MiB orphaned = 32 MiB", "which fits")
		r.ok("volume", "set", "new", "--quota", "1T")
		r.contains(r.ok("status", "--check"), "the pool can fill up")
		r.ok("volume", "set", "new", "--quota", "none")
		if s := decode[pool.Status](r, "status"); s.QuotasFit || s.QuotaBytes != 10*mib || s.VolumesWithoutQuota != 1 || s.OrphanedBytes != 2*mib {
			r.Errorf("the status has %+v", s.Quotas)
		}
		r.fails(exitUsage, "write a unit", "volume", "set", "new", "--quota", "40")
		r.fails(exitUsage, "write none", "volume", "create", "other", "--size", "1G", "--quota", "0")
	})
}

func TestABusyPoolListsItsChargesAndMarksWhatLags(t *testing.T) {
	r := newPool(t)
	r.serve()
	r.ok("volume", "create", "v", "--size", "1G", "--quota", "3M")
	client := r.dial("v")
	for i, name := range []string{"v@a", "v@b", "v@c"} {
		must(t, client.WriteAt(noise(byte(i), mib), 0))
		r.ok("snapshot", "create", name)
	}
	if err := client.WriteAt(noise(9, mib), 0); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("a write over the quota gives %v", err)
	}
	r.ok("snapshot", "delete", "v@a")
	r.ok("snapshot", "delete", "v@b")
	must(t, client.WriteAt(noise(9, mib), 0))
	r.ok("snapshot", "delete", "v@c")
	if v := decode[[]pool.VolumeInfo](r, "volume", "list")[0]; v.ChargedBytes != mib || !v.ChargeCurrent || v.UsageCurrent && v.UsedBytes != mib {
		t.Errorf("the volume is %+v", v)
	}
	var table strings.Builder
	printVolumes(&table, []pool.VolumeInfo{{Name: "v", ChargedBytes: mib, ChargeCurrent: true, Serving: pool.Serving{QuotaBytes: 3 * mib}, UsedBytes: kib}})
	r.contains(table.String(), "\t~0 B\t~1 KiB\t1 MiB\t3 MiB\t~0%")
}
