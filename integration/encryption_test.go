//go:build encrypted

package integration

import "testing"

func TestGuestEncryptedService(t *testing.T) {
	t.Parallel()
	dir := scratch(t)
	variables := map[string]string{"NOISE": noiseFile(t, dir+"/noise", 1, mib), "UNITS": absolute(t, "../packaging/systemd")}
	g := boot(t, "encrypted.sh", gib, variables, sparseFile(t, dir+"/a", 256*mib))
	g.wantSteps("set_up", "starts_locked", "rides_through_a_locked_restart", "rides_through_with_a_credential")
	g.exits(0)
}
