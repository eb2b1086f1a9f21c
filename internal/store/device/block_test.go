//go:build root

// These tests attach loop devices and mount them: go test -tags root, as root.

package device

import (
	"bytes"
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

func attachLoop(t *testing.T, backing string, options ...string) string {
	t.Helper()
	loop := run(t, "losetup", append(options, "--find", "--show", backing)...)
	t.Cleanup(func() { run(t, "losetup", "--detach", loop) })
	return loop
}

func mount(t *testing.T, args ...string) string {
	t.Helper()
	dir := t.TempDir()
	run(t, "mount", append(args, dir)...)
	t.Cleanup(func() { run(t, "umount", dir) })
	return dir
}

func TestBlockDevice(t *testing.T) {
	for _, sectorBytes := range []string{"512", "4096"} {
		backing := sparseFile(t, 4*mib)
		loop := attachLoop(t, backing, "--sector-size", sectorBytes)
		checkContract(t, loop, backing)

		d := mustOpen(t, loop)
		expect(t, d.Resize(mib), nil)
		expectSize(t, d, 4*mib)
		expectRefusal(t, d.Resize(8*mib), "enlarge")
		expect(t, os.Truncate(backing, 8*mib), nil)
		run(t, "losetup", "--set-capacity", loop)
		expect(t, errors.Join(d.WriteAt([]byte{1}, 7*mib), d.Resize(8*mib)), nil)
	}
}

func TestADiskThatHasShrunkIsNotTakenForFull(t *testing.T) {
	backing := sparseFile(t, 4*mib)
	loop := attachLoop(t, backing)
	d := mustOpen(t, loop)
	expectSize(t, d, 4*mib)
	expect(t, os.Truncate(backing, mib), nil)
	run(t, "losetup", "--set-capacity", loop)
	err := d.WriteAt(make([]byte, 4096), 2*mib)
	if err == nil || errors.Is(err, unix.ENOSPC) {
		t.Errorf("a write beyond the disk's new end: %v", err)
	}
}

func TestMountedAndReadOnlyAreRefused(t *testing.T) {
	backing := sparseFile(t, 8*mib)
	run(t, "mkfs.ext4", "-q", backing)
	loop := attachLoop(t, backing)
	mount(t, loop)
	expect(t, openError(loop), ErrInUse, "mounted")
	expect(t, openError(backing), ErrInUse, loop)
	expectRefusal(t, openError(attachLoop(t, sparseFile(t, mib), "--read-only")), "read-only")
}

func TestFullHost(t *testing.T) {
	backing := mount(t, "-t", "tmpfs", "-o", "size=1m", "tmpfs") + "/disk"
	d, err := CreateFile(backing, 8*mib)
	expect(t, err, nil)
	data := bytes.Repeat([]byte{1}, 2*mib)
	reserveErr, writeErr := d.Reserve(0, 2*mib), d.WriteAt(data, 0)
	expect(t, d.Close(), nil)
	expect(t, reserveErr, unix.ENOSPC, backing)
	expect(t, writeErr, unix.ENOSPC, backing)

	// Under a loop device a direct write meets the same lack of space at once.
	d = mustOpen(t, attachLoop(t, backing))
	expect(t, d.WriteAt(data, 4*mib), unix.ENOSPC)

	// Through the page cache it is an error in writeback, which the kernel reports only once.
	d.(*file).direct.refused.Store(true)
	expect(t, d.WriteAt(data, 4*mib), nil)
	expectRefusal(t, d.Sync(), "sync")
	expectRefusal(t, d.Sync(), "sync")
}

func TestQEMUIsKeptOffABlockDevice(t *testing.T) {
	expectQEMUKeptOut(t, attachLoop(t, sparseFile(t, 4*mib)))
}

// Two loop devices on one file stand for two hosts on one disk: each has a page cache of its own.
func TestSharedBlockDeviceIsNotReadStale(t *testing.T) {
	for _, sectorBytes := range []string{"512", "4096"} {
		backing := sparseFile(t, 4*mib)
		here, there := attachLoop(t, backing, "--sector-size", sectorBytes), mustOpen(t, attachLoop(t, backing))
		page := make([]byte, 4096)
		writeThere := func(fill byte) []byte {
			want := bytes.Repeat([]byte{fill}, len(page))
			expect(t, errors.Join(there.WriteAt(want, 0), there.Sync()), nil)
			return want
		}
		// The cache lasts while anyone has the device open.
		bystander, err := os.Open(here)
		expect(t, err, nil)
		defer bystander.Close()
		_, err = bystander.Read(page)
		expect(t, err, nil)

		want := writeThere(1)
		d := mustOpen(t, here)
		expectContent(t, d, 0, want)

		want = writeThere(2)
		view, err := OpenView(d)
		expect(t, err, nil)
		defer view.Close()
		view.DropCache()
		expectContent(t, d, 0, want)

		want = writeThere(3)
		if err := view.ReadAt(page, 0); err != nil || !bytes.Equal(page, want) || view.Local() {
			t.Errorf("the view reads %d, %v; local: %v", page[0], err, view.Local())
		}
		expect(t, view.WriteAt(want, mib), nil)
		expectContent(t, there, mib, want)
	}
}
