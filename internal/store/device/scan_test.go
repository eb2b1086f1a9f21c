package device

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestWhatLiesOnAnNBDDeviceIsRecognised(t *testing.T) {
	root := t.TempDir()
	nodes := Nodes{Sys: root}
	put := func(path, text string) {
		expect(t, os.MkdirAll(filepath.Dir(filepath.Join(root, path)), 0o700), nil)
		expect(t, os.WriteFile(filepath.Join(root, path), []byte(text+"\n"), 0o600), nil)
	}
	stack := func(upper, lower string) {
		expect(t, os.MkdirAll(filepath.Join(root, upper, "slaves"), 0o700), nil)
		expect(t, os.Symlink(filepath.Join(root, lower), filepath.Join(root, upper, "slaves", filepath.Base(lower))), nil)
	}
	put("nbd0/nbd0p1/partition", "1")
	put("sda/sda1/partition", "1")
	stack("dm-0", "sda/sda1")
	stack("md0", "dm-0")
	stack("md0", "nbd0/nbd0p1")
	put("md0/md0p1/partition", "1")
	// The loop device's file is in a file system on the nbd device.
	put("loop0/loop/backing_file", filepath.Join(root, "sda/sda1/partition"))
	var stat unix.Stat_t
	expect(t, unix.Stat(filepath.Join(root, "sda/sda1/partition"), &stat), nil)
	expect(t, os.Symlink("nbd0", nodes.directoryOf(stat.Dev)), nil)

	for dir, want := range map[string]bool{"nbd0": true, "nbd0/nbd0p1": true, "md0/md0p1": true, "loop0": true, "sda/sda1": false, "dm-0": false} {
		if got := nodes.liesOnNBD(filepath.Join(root, dir)); got != want {
			t.Errorf("%s lies on an nbd device: %v", dir, got)
		}
	}
}
