//go:build root

// These tests attach loop devices and change users: go test -tags root, as root.

package main

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"dedupvol/internal/host/image"
)

const nobody = 65534

// newUsersPool makes a pool that belongs to another user than root, and returns
// a way to run commands as that user.
func newUsersPool(t *testing.T) (*rig, func(words ...string) outcome) {
	r := newRig(t)
	must(t, os.Chown(r.root, nobody, nobody))
	program := r.path("program") // the build directory is closed to others
	r.tool("cp", os.Args[0], program)
	asOwner := func(words ...string) outcome {
		child := r.program(words...)
		child.Path, child.Dir = program, r.root
		child.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
		output, _ := child.CombinedOutput()
		return outcome{status: child.ProcessState.ExitCode(), stderr: string(output)}
	}
	r.expect(asOwner("pool", "create", "--size", "64M", "a"), exitDone, "")
	return r, asOwner
}

func TestRootLeavesAUsersPoolUsable(t *testing.T) {
	r, asOwner := newUsersPool(t)
	r.ok("device", "add", "--size", "64M", r.path("b"))
	r.expect(asOwner("status"), exitDone, "")

	server, _ := r.spawn("serve")
	r.ok("device", "add", "--size", "64M", r.path("c"))
	must(t, server.Process.Kill())
	_ = server.Wait()
	r.expect(asOwner("serve", "--run", "true"), exitDone, "")

	// A file that was there before keeps its owner.
	roots := r.file("roots", nil)
	must(t, os.Truncate(roots, deviceBytes))
	r.expect(r.run("device", "add", roots), exitDone, "cannot open "+roots)
}

func TestOwnerIsToldOfRootsServer(t *testing.T) {
	r, asOwner := newUsersPool(t)
	r.serve()
	r.expect(asOwner("status"), exitFailed, "served by another user")
}

func TestRootMakesTheDefaultPoolForTheDirectorysOwner(t *testing.T) {
	r, asOwner := newUsersPool(t)
	r.env["DEDUPVOL_POOL"] = r.root
	r.ok("serve", "--run", "true")
	r.expect(asOwner("status"), exitDone, "")
}

func TestRootForcesABlockDevice(t *testing.T) {
	r := newRig(t)
	loop := strings.TrimSpace(r.systemTool(`losetup --find --show --partscan "$0"`, r.deviceWith("disk", nil)))
	defer r.systemTool(`losetup --detach "$0"`, loop)
	r.systemTool(`mkfs.minix -3 "$0"`, loop)
	r.fails(exitFailed, "minix", "pool", "create", loop)
	r.systemTool(`echo , | sfdisk -q --label gpt --wipe always "$0" && partx --update "$0"`, loop)
	partitions := func() []string {
		found, _ := filepath.Glob("/sys/block/" + filepath.Base(loop) + "/*/partition")
		return found
	}
	if len(partitions()) != 1 {
		t.Fatal("the kernel did not take the partition")
	}
	r.ok("pool", "create", "--force", loop)
	if left := r.systemTool(`wipefs "$0"`, loop); left != "" || len(partitions()) > 0 {
		t.Errorf("left over: %s%v", left, partitions())
	}
}

func TestRootImportsABlockDevice(t *testing.T) {
	r := newPool(t)
	r.shell(`mkdir mnt; mkfs.ext4 -q disk 8M; qemu-img convert -O vpc -o force_size disk vhd`)
	attach := func(name string) string {
		loop := strings.TrimSpace(r.systemTool(`losetup --find --show "$0"`, r.path(name)))
		t.Cleanup(func() { r.systemTool(`losetup --detach "$0"`, loop) })
		return loop
	}
	loop := attach("disk")
	for name, device := range map[string]string{"raw": loop, "vhd": attach("vhd")} {
		r.ok("volume", "import", name, device)
		r.holds(name, r.read(r.path("disk")))
	}
	r.tool("mount", "-o", "ro", loop, r.path("mnt"))
	defer r.tool("umount", r.path("mnt"))
	r.expect(r.run("volume", "import", "mounted", loop), exitDone, "is mounted")

	input, err := image.Open(t.Context(), loop, image.ReadOptions{})
	must(t, err)
	defer input.Close()
	r.shell(`mount -o remount,rw mnt; touch mnt/file; sync -f mnt`)
	_, err = input.Copy(t.Context(), func([]byte, int64) error { return nil }, func(int64, int64) {})
	if err == nil || !strings.Contains(err.Error(), "changed while") {
		t.Errorf("a device that was written meanwhile gives %v", err)
	}
}
