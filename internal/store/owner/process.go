package owner

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// process identifies an owner. What could not be found out is zero.
type process struct {
	host      string // for messages only
	boot      string // the kernel's boot ID
	namespace uint64 // the inode of the PID namespace
	pid       int
	started   uint64 // in clock ticks since boot; tells a PID's users apart
}

func (p process) String() string { return fmt.Sprintf("process %d on host %q", p.pid, p.host) }

func thisProcess() process {
	p := process{pid: os.Getpid()}
	p.host, _ = os.Hostname()
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	p.boot = strings.TrimSpace(string(boot))
	// If /proc is that of another namespace, its numbers say nothing about ours.
	var namespace unix.Stat_t
	if self, err := procfs.Self(); err == nil && self.PID == p.pid && unix.Stat("/proc/self/ns/pid", &namespace) == nil {
		if stat, err := self.Stat(); err == nil {
			p.namespace, p.started = namespace.Ino, stat.Starttime
		}
	}
	return p
}

// isVisibleTo reports whether p's PID means the same to an observer.
func (p process) isVisibleTo(observer process) bool {
	return p.boot != "" && p.boot == observer.boot && p.namespace != 0 && p.namespace == observer.namespace && p.pid > 0
}

// isDead reports whether an observer can prove that p has ended. An earlier
// boot proves nothing, since cloned machines share their name and machine ID.
func (p process) isDead(observer process) bool {
	if !p.isVisibleTo(observer) {
		return false
	}
	if errors.Is(unix.Kill(p.pid, 0), unix.ESRCH) {
		return true
	}
	proc, err := procfs.NewProc(p.pid)
	if err != nil {
		return false // /proc may hide the processes of other users
	}
	stat, err := proc.Stat()
	return err == nil && (stat.Starttime != p.started || stat.State == "Z" && stat.NumThreads <= 1)
}
