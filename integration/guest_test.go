package integration

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
)

const (
	bootedMark   = "The guest is up."
	bootAttempts = 4
)

// A guest is an emulated machine with the Linux NBD driver. It has no network, sees the host's
// files read-only, and runs one script from testdata/guest.
type guest struct{ *process }

// boot starts a guest. The disks are /dev/vda, /dev/vdb and so on, and the script sees the variables.
func boot(t *testing.T, script string, memoryBytes int64, variables map[string]string, disks ...string) guest {
	t.Helper()
	scripts := absolute(t, "testdata/guest")
	kernel := strings.TrimSpace(run(t, scripts+"/prepare"))
	var main strings.Builder
	fmt.Fprintf(&main, "echo %q\n", bootedMark)
	fmt.Fprintf(&main, "KERNEL=%q\nBINARY=%q\n", kernel, binary())
	for name, value := range variables {
		fmt.Fprintf(&main, "%s=%q\n", name, value)
	}
	fmt.Fprintf(&main, ". %q\n. %q\n", scripts+"/lib.sh", scripts+"/"+script)

	args := []string{
		// With a thread for each CPU, QEMU can run code that the other CPU has just patched. The
		// kernel patches itself by way of a breakpoint, and then dies of an "int3" oops.
		"-accel", "tcg,thread=single", "-cpu", "qemu64", "-smp", "2", "-m", fmt.Sprint(memoryBytes / mib),
		"-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot", "-nic", "none",
		"-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
		"-kernel", kernel + "/vmlinuz", "-initrd", kernel + "/initrd",
		"-append", "console=ttyS0 quiet loglevel=3 panic=-1 oops=panic mitigations=off cryptomgr.notests init_on_alloc=0 script=" +
			writeFile(t, scratch(t)+"/main.sh", []byte(main.String())),
	}
	// The guest sees a disk with a write cache. The host need not honour its flushes: only the guest loses power.
	for _, disk := range disks {
		args = append(args, "-drive", "format=raw,if=virtio,cache=unsafe,discard=unmap,file="+disk)
	}
	return bootUntilUp(t, func() *process { return launch(t, "qemu-system-x86_64", args...) })
}

// bootUntilUp starts a machine again if its kernel panics before the script begins. Nothing
// under test has run by then, and the disks are untouched. Whatever fails later stays failed.
func bootUntilUp(t *testing.T, powerOn func() *process) guest {
	t.Helper()
	for attempt := 1; ; attempt++ {
		machine := powerOn()
		booted := func() bool { return strings.Contains(machine.stdout.String(), bootedMark) }
		machine.await("the guest to boot", func() bool {
			return booted() || attempt < bootAttempts && strings.Contains(machine.stdout.String(), "Kernel panic")
		})
		if booted() {
			return guest{machine}
		}
		machine.kill()
		t.Logf("the kernel died in boot %d:\n%s", attempt, machine.printed())
	}
}

func TestOnlyAFailedBootIsRepeated(t *testing.T) {
	t.Parallel()
	const oops = "Oops: int3: 0000 [#1]\nKernel panic - not syncing: Fatal exception in interrupt\n"
	consoles := []string{oops, oops, bootedMark + "\n" + oops, bootedMark}
	g := bootUntilUp(t, func() *process {
		console := consoles[0]
		consoles = consoles[1:]
		return launch(t, "printf", "%s", console)
	})
	if got := g.exits(0); got != bootedMark+"\n"+oops {
		t.Errorf("the test goes on with the machine that printed %q; want the first that booted", got)
	}
}

// wantSteps waits for the script's steps in turn.
func (g guest) wantSteps(steps ...string) {
	g.t.Helper()
	for _, step := range steps {
		report := regexp.MustCompile(`(?s)BEGIN ` + regexp.QuoteMeta(step) + `\r\n(.*?)END (\d+)\r\n`)
		var match []string
		g.await(step, func() bool {
			match = report.FindStringSubmatch(g.stdout.String())
			return match != nil
		})
		g.t.Logf("%s:\n%s", step, strings.TrimSpace(strings.ReplaceAll(match[1], "\r", "")))
		if match[2] != "0" {
			g.t.Fatalf("%s: exit status %s", step, match[2])
		}
	}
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
