package main

import (
	"slices"
	"testing"

	"dedupvol/internal/pool"
)

func TestMigrate(t *testing.T) {
	bothWays(t, func(r *rig) {
		data := noise(1, 6*mib)
		r.put("vm", data)
		r.contains(r.ok("migrate", "status"), "no migration")
		r.ok("device", "add", r.path("c"), "--size", "64M")
		plan := decode[pool.MigrationStatus](r, "migrate", "--from", "dev1", "dev2", "--dry-run")
		if plan.State != "planned" || plan.TotalBytes < 6*mib || !slices.Equal(plan.From, []string{"dev1", "dev2"}) {
			r.Errorf("planned %+v", plan)
		}
		r.fails(exitFailed, `did you mean "dev3"`, "migrate", "--from", "dev1", "--to", "dve3")
		r.expect(r.run("migrate", "--from", "dev1", "--from", "dev2", "--to", "dev3"), exitDone, "migrate: ")
		for _, d := range decode[[]pool.DeviceInfo](r, "device", "list")[:2] {
			if d.State != "drained" || d.UsedBytes != 0 {
				r.Errorf("after the migration: %+v", d)
			}
		}
		r.holds("vm", data)

		if d := decode[pool.DeviceInfo](r, "device", "reopen", "dev1"); d.State != "open" {
			r.Errorf("reopened %+v", d)
		}
		started := decode[pool.MigrationStatus](r, "migrate", "--from", "dev3", "--rate", "16K", "--detach")
		if started.State != "running" && started.State != "paused" {
			r.Errorf("detached from %+v", started)
		}
		r.contains(r.ok("migrate", "cancel"), "cancelled")
		r.holds("vm", data)
	})
}

func TestOwnersAndDefrag(t *testing.T) {
	bothWays(t, func(r *rig) {
		r.put("vm", noise(1, mib))
		r.ok("snapshot", "create", "vm@s")
		owned := map[string]int64{}
		for _, device := range []string{"dev1", "dev2"} {
			for _, o := range decode[[]pool.Owner](r, "owners", device) {
				owned[ownerName(o)] += o.Length
			}
		}
		if len(owned) != 2 || owned["vm"] != mib || owned["vm@s"] != mib {
			r.Errorf("owners hold %v", owned)
		}
		r.contains(r.ok("owners", "dev1")+r.ok("owners", "dev2"), "OWNER\n", " vm@s\n")
		if got := r.ok("owners", "dev1", "--range", ":1", "--json"); got != "[]\n" {
			r.Errorf("the label is owned by %q", got)
		}
		if reports := decode[[]pool.DefragReport](r, "defrag", "vm"); len(reports) != 1 || reports[0].Blocks != mib/pool.BlockSize {
			r.Errorf("defrag reports %+v", reports)
		}
	})
}
