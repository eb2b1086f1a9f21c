//go:build guest

package guest

// The unit tests kill at every step of a model. Here the kills fall into the real tools.

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"google.golang.org/grpc/codes"

	"dedupvol/csi/internal/rig"
)

// killAndRestart kills the "driver" or the "server", and starts another.
func (n *node) killAndRestart(victim string) {
	if victim == "driver" {
		n.driver.Stop(syscall.SIGKILL)
		n.startDriver()
	} else {
		n.pool.Server.Stop(syscall.SIGKILL)
		n.pool.Serve()
	}
}

func inBackground(call func() error) <-chan error {
	outcome := make(chan error, 1)
	go func() { outcome <- call() }()
	return outcome
}

// waitersForLocks counts the processes that wait for an flock.
func waitersForLocks() int {
	locks, _ := os.ReadFile("/proc/locks") // without it the test waits in vain
	return strings.Count(string(locks), "-> FLOCK")
}

func TestAnUnstagingUndoesTheAttachOfAKilledCall(t *testing.T) {
	n := newNode(t)
	for _, victim := range []string{"driver", "server"} {
		c := n.claim("v", "ext4")
		n.do(c.Create)
		// `dedupvol attach` needs this lock, and so stands still until the test lets go.
		n.must(os.MkdirAll("/run/dedupvol-attached", 0o755))
		lock, err := os.Create("/run/dedupvol-attached/lock")
		n.must(err, syscall.Flock(int(lock.Fd()), syscall.LOCK_EX))
		staged := inBackground(func() error { return c.Stage(t.Context()) })
		rig.Await(t, "attach", func() bool { return waitersForLocks() == 1 })
		n.killAndRestart(victim)
		n.want(codes.Unavailable, "", <-staged)

		unstaged := inBackground(func() error { return c.Unstage(t.Context()) })
		if victim == "server" {
			rig.Await(t, "the new server to wait for the old one's attach", func() bool { return waitersForLocks() == 2 || len(unstaged) > 0 })
		}
		n.must(lock.Close(), <-unstaged)
		rig.Await(t, "the end of attach", func() bool { return !isRunning("attach") })
		n.wantNothingStaged()
		n.do(c.Delete)
	}
}

// isRunning reports whether a process has a word on its command line.
func isRunning(word string) bool {
	lines, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	return slices.ContainsFunc(lines, func(path string) bool {
		line, _ := os.ReadFile(path) // the process may have ended
		return strings.Contains(string(line), "\x00"+word+"\x00")
	})
}

// While the file trap exists, this mkfs leaves a superblock with nothing behind it, and stands still.
const stallingMkfs = `#!/bin/sh
%s "$@" || exit
[ -e %[2]s/trap ] || exit 0
for device; do :; done
dd if=/dev/zero of="$device" bs=4k seek=1 count=256 conv=fsync status=none
touch %[2]s/stalled
while [ -e %[2]s/trap ]; do sleep 0.1; done
`

func TestAFormattingThatIsCutShortIsDoneAgain(t *testing.T) {
	tools := t.TempDir()
	mkfs, err := exec.LookPath("mkfs.ext4")
	rig.Must(t, err)
	rig.Must(t, os.WriteFile(tools+"/mkfs.ext4", fmt.Appendf(nil, stallingMkfs, mkfs, tools), 0o700))
	t.Setenv("PATH", tools+":"+os.Getenv("PATH"))
	n := newNode(t)
	c, data := n.claim("v", "ext4"), noise(mib)
	n.must(c.Create(t.Context()), os.WriteFile(tools+"/trap", nil, 0o600))
	staged := inBackground(func() error { return c.Stage(t.Context()) })
	rig.Await(t, "mkfs", func() bool { return rig.ErrorOf(os.Stat(tools+"/stalled")) == nil })
	n.killAndRestart("driver")
	n.killAndRestart("server")
	n.want(codes.Unavailable, "", <-staged)
	if kind := rig.Run(t, "blkid", "--probe", "/dev/dedupvol/csi-v"); !strings.Contains(kind, "ext4") {
		t.Errorf("what is left does not look like a file system: %s", kind)
	}

	n.must(os.Remove(tools + "/trap"))
	n.start(c)
	n.writeAndSync(c, data, 0)
	n.stop(c)
	n.start(c)
	n.wantData(c, data, 0)
	n.stop(c)
	n.do(c.Delete)
	n.wantNothingLeft()
}
