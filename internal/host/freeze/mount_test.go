//go:build root

// This test mounts file systems: go test -tags root, as root.

package freeze

import (
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/store/nbdclient/peertest"
)

func TestMountOnNbdfuseIsTracedToItsVolume(t *testing.T) {
	dir := t.TempDir()
	shell(t, dir, `mkdir exports fuse mnt; mkfs.ext4 -q exports/a 8M; cp exports/a exports/b`)
	socket := peertest.New(t).Nbdkit("file", "dir="+dir+"/exports").Socket()
	fuse := exec.Command("nbdfuse", "-P", "pid", "fuse", hostpath.SocketURI(socket, "a", false))
	fuse.Dir = dir
	if err := fuse.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		shell(t, dir, `umount --lazy fuse`)
		_ = fuse.Process.Kill()
		_ = fuse.Wait()
	})
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if attribute(dir, "pid") != "" {
			break
		}
	}
	shell(t, dir, `mount -o loop fuse/nbd mnt`)
	t.Cleanup(func() { shell(t, dir, `umount mnt`) })

	mountpoint := filepath.Join(dir, "mnt")
	expectVerdict(t, CheckOnVolumes(t.Context(), mountpoint, socket, []string{"b", "a"}), "")
	expectVerdict(t, CheckOnVolumes(t.Context(), mountpoint, socket, []string{"b"}), "which is a")
	// Mounting alone changes the superblock, which tells a volume from its clone.
	unnamed := []remoteDisk{{path: filepath.Join(dir, "fuse/nbd")}}
	expectVerdict(t, checkDisks(t.Context(), unnamed, socket, []string{"a"}), "")
	expectVerdict(t, checkDisks(t.Context(), unnamed, socket, []string{"b"}), "another disk")
}
