package integration

import "testing"

func TestGuestFreezesOnlyAVolumesOwnMount(t *testing.T) {
	t.Parallel()
	g := boot(t, "freeze.sh", 512*mib, nil, sparseFile(t, scratch(t)+"/a", 256*mib))
	g.wantSteps("set_up", "attached", "plain_client", "btrfs_on_a_partition")
}
