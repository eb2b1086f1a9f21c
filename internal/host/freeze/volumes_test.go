package freeze

import (
	"os/exec"
	"reflect"
	"strings"
	"testing"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/store/nbdclient/peertest"
)

func shell(t *testing.T, dir, script string) {
	t.Helper()
	command := exec.Command("sh", "-ec", "PATH=$PATH:/usr/sbin:/sbin\n"+script)
	command.Dir = dir
	if output, err := command.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", script, err, output)
	}
}

func expectVerdict(t *testing.T, err error, refusal string) {
	t.Helper()
	if (err == nil) != (refusal == "") || err != nil && !strings.Contains(err.Error(), refusal) {
		t.Errorf("got %v; want %q", err, refusal)
	}
}

// The tables are those of dm-crypt on LVM, on a partition of nbd0 and all of nbd1.
func TestLayersAreFollowedToTheirDisks(t *testing.T) {
	root := t.TempDir()
	shell(t, root, `mkdir -p sys/dm-1/slaves sys/dm-0/slaves sys/nbd0/nbd0p2 sys/nbd1 sys/sda proc/7 proc/8
		ln -s ../../dm-0 sys/dm-1/slaves
		ln -s ../../nbd0/nbd0p2 ../../nbd1 ../../sda sys/dm-0/slaves
		echo 2 >sys/nbd0/nbd0p2/partition; echo 2048 >sys/nbd0/nbd0p2/start
		echo 7 >sys/nbd0/pid; printf 'nbd-client\0/dev/nbd0' >proc/7/cmdline
		echo 8 >sys/nbd1/pid; printf 'an\0unrelated\0process' >proc/8/cmdline`)
	got := kernel{root + "/sys", root + "/proc", "/dev"}.underDevice(root+"/sys/dm-1", 0, maxLayers)
	want := []remoteDisk{{"/dev/nbd0", []string{"nbd-client", "/dev/nbd0"}, 1 << 20}, {"/dev/nbd1", nil, 0}}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v; want %v", got, want)
	}
}

func TestDisksAreKnownByCommandOrByContent(t *testing.T) {
	dir := t.TempDir()
	shell(t, dir, `truncate -s 8M a b; truncate -s 9M larger; printf x | dd of=b bs=1k seek=3073 conv=notrunc; cp a twin`)
	socket := peertest.New(t).Nbdkit("file", "dir="+dir).Socket()
	client := func(export string) []string {
		return []string{"nbd-client", "-unix", socket, "/dev/nbd0", "-N", export}
	}
	for name, test := range map[string]struct {
		disk    remoteDisk
		refusal string
	}{
		"nbd-client":              {remoteDisk{dir + "/a", client("a"), 0}, ""},
		"nbd-client on a twin":    {remoteDisk{dir + "/twin", client("twin"), 0}, "which is twin"},
		"qemu-nbd on a twin":      {remoteDisk{dir + "/twin", []string{"qemu-nbd", hostpath.SocketURI(socket, "twin", false)}, 0}, "which is twin"},
		"renamed since":           {remoteDisk{dir + "/a", client("old"), 0}, ""},
		"renamed and replaced":    {remoteDisk{dir + "/b", client("a"), 3 << 20}, "another disk"},
		"no command":              {remoteDisk{dir + "/a", nil, 3 << 20}, ""},
		"another size":            {remoteDisk{dir + "/larger", nil, 0}, "another disk"},
		"another partition":       {remoteDisk{dir + "/b", nil, 3 << 20}, "another disk"},
		"the same name elsewhere": {remoteDisk{dir + "/b", []string{"nbd-client", "host", "-N", "a"}, 3 << 20}, "another disk"},
	} {
		t.Run(name, func(t *testing.T) {
			expectVerdict(t, checkDisks(t.Context(), []remoteDisk{test.disk}, socket, []string{"a"}), test.refusal)
		})
	}
	expectVerdict(t, CheckOnVolumes(t.Context(), "/proc", socket, []string{"a"}), "not on an NBD export")
	expectVerdict(t, CheckOnVolumes(t.Context(), "/proc", "", []string{"a"}), "no server runs")
}
