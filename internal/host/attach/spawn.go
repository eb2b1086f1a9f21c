package attach

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// KeeperArgument, followed by a device's name and its token, tells the program to call Keep.
const KeeperArgument = "__keep-device"

// ReviveKeepers starts a keeper for each device of a pool whose own was killed.
func (h Host) ReviveKeepers(ctx context.Context, pool string) (err error) {
	if h.UID == 0 {
		for _, r := range h.recordsOf(pool) {
			err = errors.Join(err, h.ensureKeeper(ctx, r))
		}
	}
	return err
}

func (h Host) ensureKeeper(ctx context.Context, r record) error {
	if r.Token == "" || r.Failure != "" || h.hasKeeper(r) {
		return nil
	}
	if err := h.startKeeper(ctx, h, r); err != nil {
		return err
	}
	return settle(ctx, 3*settleTimeout, func() bool { return h.hasKeeper(r) })
}

func (h Host) hasKeeper(r record) bool {
	unlock, err := h.lockFile(keeperLock(r), tryLock)
	if err == nil {
		unlock()
	}
	return errors.Is(err, unix.EWOULDBLOCK)
}

// spawnKeeper starts a process that outlives its caller's terminal, session and service.
func spawnKeeper(ctx context.Context, h Host, r record) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	arguments := []string{KeeperArgument, r.name(), r.Token}
	if h.hasSystemd() {
		// Without default dependencies a shutdown leaves it until the device is detached.
		unit := []string{
			"--quiet", "--collect", "--unit=dedupvol-" + r.name() + "-" + strings.ToLower(r.Token[:6]), "--description=Keeper of " + r.Device,
			"--property=Type=exec", "--property=DefaultDependencies=no", "--property=IgnoreOnIsolate=yes", "--property=Slice=system.slice",
			"--property=Restart=on-failure", "--property=RestartSec=1", "--property=OOMScoreAdjust=-900", program,
		}
		if _, err := h.run(ctx, "systemd-run", append(unit, arguments...)...); err == nil {
			return nil
		}
	}
	log, err := os.Create(filepath.Join(h.recordsDir(), r.name()+".log"))
	if err != nil {
		return err
	}
	defer log.Close()
	closeInheritedFilesOnExec()
	keeper := exec.Command(program, arguments...)
	keeper.Dir, keeper.Env, keeper.Stderr = "/", []string{"PATH=" + h.Path}, log
	keeper.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := keeper.Start(); err != nil {
		return err
	}
	// The device needs its keeper most when memory is short, so ask the OOM killer to spare it.
	_ = os.WriteFile(fmt.Sprintf("/proc/%d/oom_score_adj", keeper.Process.Pid), []byte("-900"), 0o600)
	go func() { _ = keeper.Wait() }() // leaves no zombie under a server
	return nil
}

// closeInheritedFilesOnExec keeps a script's locks, pipes and open devices from
// staying open for as long as the keeper lives.
func closeInheritedFilesOnExec() {
	files, _ := os.ReadDir("/proc/self/fd")
	for _, file := range files {
		if fd, _ := strconv.Atoi(file.Name()); fd > unix.Stderr {
			unix.CloseOnExec(fd)
		}
	}
}
