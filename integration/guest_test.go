package integration

import (
	"fmt"
	"regexp"
	"runtime"
	"strings"
	"sync"
	"testing"
)

const (
	bootedMark   = "The guest is up."
	bootAttempts = 4
)

// guestSlots admits one guest for each core. A guest's clock runs on while it waits for a core, so one
// that is starved spends what time it gets on timer interrupts and on requests that have timed out.
var guestSlots = make(chan struct{}, runtime.NumCPU())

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
		// With norandmaps a program has the same addresses in each run, so QEMU translates its code only once.
		"-append", "console=ttyS0 quiet loglevel=3 panic=-1 oops=panic mitigations=off cryptomgr.notests init_on_alloc=0 norandmaps script=" +
			writeFile(t, scratch(t)+"/main.sh", []byte(main.String())),
	}
	// The guest sees a disk with a write cache. The host need not honour its flushes: only the guest loses power.
	for _, disk := range disks {
		args = append(args, "-drive", "format=raw,if=virtio,cache=unsafe,discard=unmap,file="+disk)
	}
	guestSlots <- struct{}{}
	release := sync.OnceFunc(func() { <-guestSlots })
	t.Cleanup(release)
	g := bootUntilUp(t, func() *process { return launch(t, "qemu-system-x86_64", args...) })
	go func() {
		<-g.done
		release()
	}()
	return g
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
