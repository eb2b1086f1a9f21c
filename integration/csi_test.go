//go:build csi

package integration

import (
	"os"
	"testing"
)

// csiVariables returns the driver, and the program that has the tests of csi/e2e/guest.
func csiVariables(t *testing.T) map[string]string {
	driver := os.Getenv("DEDUPVOL_CSI_TEST_BINARY")
	if driver == "" {
		t.Fatal("run this by `make test-csi-guest`, which builds the driver and its tests")
	}
	return map[string]string{"CSI_DRIVER": driver, "CSI_TESTS": driver + ".test"}
}

// runCSITests boots a guest that runs some tests, each in a process of its own.
func runCSITests(t *testing.T, names ...string) {
	t.Parallel()
	variables, steps := csiVariables(t), []string{"set_up"}
	for _, name := range names {
		variables["NAMES"], steps = variables["NAMES"]+" "+name, append(steps, "csi_test "+name)
	}
	g := boot(t, "csi.sh", gib, variables, sparseFile(t, scratch(t)+"/a", 512*mib))
	g.wantSteps(steps...)
	g.exits(0)
}

func TestCSISanity(t *testing.T) { runCSITests(t, "SanityOfFilesystems", "SanityOfRawBlocks") }

func TestCSILife(t *testing.T) { runCSITests(t, "LifeOfRawBlock", "LifeOfExt4", "LifeOfXFS") }

func TestCSIFailures(t *testing.T) {
	runCSITests(t, "DataWithoutAReadableFilesystemIsNotFormatted", "AFailedDeviceIsReportedAndStagedAnew",
		"AnUnstagingUndoesTheAttachOfAKilledCall", "AFormattingThatIsCutShortIsDoneAgain")
}

func TestCSIBoundDevices(t *testing.T) {
	runCSITests(t, "APublishedRawDeviceNeverShowsAnotherVolume")
}

func TestCSIUnderSystemd(t *testing.T) {
	t.Parallel()
	dir, variables := scratch(t), csiVariables(t)
	run(t, absolute(t, "../packaging/make-packages"), binary(), binary(), "1", "amd64", dir)
	variables["DEB"] = dir + "/dedupvol_1_amd64.deb"
	g := boot(t, "csi-systemd.sh", gib, variables, sparseFile(t, dir+"/a", 512*mib))
	g.wantSteps("make_root", "under_systemd")
	g.exits(0)
}
