package attach

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"

	"dedupvol/internal/host/hostpath"

	"golang.org/x/sys/unix"
)

const (
	serverUnit = "dedupvol.service"
	// usersTimeout and unmountTimeout together stay under the unit's TimeoutStopSec.
	usersTimeout   = 7 * time.Minute
	unmountTimeout = 2 * time.Minute
	jobsInterval   = 200 * time.Millisecond
	// quietLooks is how many polls in a row must find no systemd job running. One is not
	// enough, since there is a gap between one job and the next.
	quietLooks = 3
)

// EnableServer has systemd start the server with this process id at every boot.
// It reports false if that server is not the one that systemd runs.
func (h Host) EnableServer(ctx context.Context, pid int) (bool, error) {
	if !h.hasSystemd() {
		return false, nil
	}
	if main, _ := h.run(ctx, "systemctl", "show", "--property=MainPID", "--value", serverUnit); main != strconv.Itoa(pid) {
		return false, nil
	}
	if state, _ := h.run(ctx, "systemctl", "is-enabled", serverUnit); state == "enabled" {
		return true, nil
	}
	_, err := h.run(ctx, "systemctl", "enable", serverUnit)
	return true, err
}

// ShuttingDown reports whether systemd is taking the machine down.
func (h Host) ShuttingDown(ctx context.Context) bool {
	state, _ := h.run(ctx, "systemctl", "is-system-running") // it fails for every state but "running"
	return state == "stopping"
}

// ReleaseAll takes the disks of a pool out of use while the machine shuts down,
// with the server still running. It learns the process ids of that server's
// clients from listClients.
//
// No ordering of units can do this. systemd does not know what uses a socket, and
// it unmounts local file systems only after every ordinary service has stopped,
// the server among them. So this waits until all that can stop before the server
// has done so, and then unmounts what is left.
func (h Host) ReleaseAll(ctx context.Context, pool string, listClients func() []int, logger *slog.Logger) error {
	deadline := time.Now().Add(usersTimeout)
	for quiet := 0; quiet < quietLooks && len(listClients()) > 0 && time.Now().Before(deadline) && ctx.Err() == nil; time.Sleep(jobsInterval) {
		if quiet++; h.othersAreStopping(ctx) {
			quiet = 0
		}
	}
	devices, clients := h.recordsOf(pool), listClients()
	for _, name := range h.devices() {
		r, found := h.recorded(name)
		if pid, _ := strconv.Atoi(r.PID); !found && pid != 0 && slices.Contains(clients, pid) { // connected by nbd-client
			devices = append(devices, r)
		}
	}
	if len(devices) == 0 && len(clients) == 0 {
		return nil
	}
	err := within(ctx, unmountTimeout, func() error { return h.unmountAll(devices, logger) })
	for _, r := range devices {
		// What still uses a device now gets errors, and does not hold up the shutdown.
		err = errors.Join(err, h.release(r))
		logger.Info("detached for the shutdown", "device", r.Device, "export", r.Export)
	}
	return err
}

// othersAreStopping reports whether systemd is running a job for another program.
func (h Host) othersAreStopping(ctx context.Context) bool {
	jobs, _ := h.run(ctx, "systemctl", "list-jobs", "--no-legend", "--plain", "--full")
	for line := range strings.Lines(jobs) {
		// The columns are the job, its unit, its type and its state.
		if f := strings.Fields(line); len(f) == 4 && f[3] == "running" && !strings.HasPrefix(f[1], "dedupvol") {
			return true
		}
	}
	return false
}

func (h Host) unmountAll(devices []record, logger *slog.Logger) (err error) {
	for _, r := range devices {
		for _, point := range h.mountsOn(r.name()) {
			if failure := unix.Unmount(point, 0); failure != nil {
				logger.Warn("cannot unmount, so the file system is only synced", "mount_point", point, "error", failure)
			}
		}
	}
	unix.Sync() // also reaches file systems on other clients, such as nbdfuse
	for _, r := range devices {
		if r.Failure != "" {
			continue
		}
		if failure := hostpath.Sync(r.Device); failure != nil {
			err = errors.Join(err, fmt.Errorf("flushing %s: %w", r.Device, failure))
		}
	}
	return err
}
