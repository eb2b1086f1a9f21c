package integration

import (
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
