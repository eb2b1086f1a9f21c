package integration

import (
	"fmt"
	"strings"
	"testing"
)

func TestGuestOutages(t *testing.T) {
	t.Parallel()
	dir := scratch(t)
	g := boot(t, "outages.sh", gib, map[string]string{"NOISE": noiseFile(t, dir+"/noise", 1, 8*mib)}, sparseFile(t, dir+"/a", gib))
	g.wantSteps("set_up", "restarts", "growth", "identity", "changes_while_away", "lost_tail", "frozen_server",
		"server_stays_away", "plain_client", "eventually no_keeper_is_left", "tear_down")
	g.exits(0)
}

func TestGuestSystemd(t *testing.T) {
	t.Parallel()
	dir := scratch(t)
	variables := map[string]string{"NOISE": noiseFile(t, dir+"/noise", 1, mib)}
	for name, version := range map[string]string{"OLD_DEB": "1", "NEW_DEB": "2"} {
		run(t, absolute(t, "../packaging/make-packages"), binary(), binary(), version, "amd64", dir)
		variables[name] = dir + "/dedupvol_" + version + "_amd64.deb"
	}
	disk := sparseFile(t, dir+"/a", gib)
	g := boot(t, "systemd.sh", gib, variables, disk)
	g.wantSteps("set_up", "first_boot", "restarts", "timers", "shut_down", "second_boot")
	g.exits(0)
	importPool(t, disk).run("scrub")
}

func TestGuestFreezesOnlyAVolumesOwnMount(t *testing.T) {
	t.Parallel()
	g := boot(t, "freeze.sh", 512*mib, nil, sparseFile(t, scratch(t)+"/a", 256*mib))
	g.wantSteps("set_up", "attached", "plain_client", "btrfs_on_a_partition")
}

func TestGuestFileSystems(t *testing.T) {
	t.Parallel()
	dir := scratch(t)
	disks := []string{sparseFile(t, dir+"/a", gib), sparseFile(t, dir+"/b", gib)}
	g := boot(t, "filesystems.sh", gib, map[string]string{
		"TREE":        goTree(t, "src/net/http"),
		"NOISE":       noiseFile(t, dir+"/noise", 1, 8*mib),
		"QUICK_START": writeFile(t, dir+"/quickstart.sh", []byte(quickStart(t))),
	}, disks...)
	g.wantSteps("set_up", "attach_without_driver", "round_trip ext4", "round_trip xfs", "round_trip btrfs",
		"huge_mkfs", "freeze", "drain", "tear_down", "quick_start")
	g.exits(0)
	// The drain left the whole pool on the second disk.
	importPool(t, disks[1]).run("scrub")
}

// The server runs in the guest, so the cut takes its unsynced writes too, with the guest's page cache.
func TestGuestPowerCut(t *testing.T) {
	t.Parallel()
	dir := scratch(t)
	disks := []string{sparseFile(t, dir+"/a", 512*mib), sparseFile(t, dir+"/b", 512*mib)}
	variables := map[string]string{"NOISE": noiseFile(t, dir+"/noise", 1, 64*mib), "FILE_BYTES": "70001"}
	g := boot(t, "powercut.sh", gib, variables, disks...)
	g.wantSteps("set_up")
	synced := func(fs string) int { return strings.Count(g.stdout.String(), "synced on "+fs) }
	g.await("the workload", func() bool { return min(synced("ext4"), synced("xfs")) >= 40 })
	g.kill()
	if strings.Contains(g.printed(), "workload ended") {
		t.Fatalf("the workload ended before the cut:\n%s", g.printed())
	}

	variables["SYNCED_ext4"], variables["SYNCED_xfs"] = fmt.Sprint(synced("ext4")), fmt.Sprint(synced("xfs"))
	g = boot(t, "recover.sh", gib, variables, disks...)
	g.wantSteps("import_pool", "recover ext4", "recover xfs", "tear_down")
	g.exits(0)
	importPool(t, disks...).run("scrub")
}

func TestGuestMemoryPressure(t *testing.T) {
	t.Parallel()
	const memory, written = 256 * mib, 768 * mib
	dir := scratch(t)
	disk, source := sparseFile(t, dir+"/a", 2*gib), noiseFile(t, dir+"/noise", 1, written)
	g := boot(t, "pressure.sh", memory, nil, disk, source)
	g.wantSteps("set_up", "flood", "io_flusher", "tear_down")
	g.exits(0)

	p := importPool(t, disk)
	run(t, "nbdcopy", p.uri("disk"), dir+"/image")
	run(t, "e2fsck", "-fn", dir+"/image")
	run(t, "bash", "-c", `debugfs -R "cat /flood" "$1" | cmp - "$2"`, "compare", dir+"/image", source)
}
