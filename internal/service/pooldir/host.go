package pooldir

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
)

// lowHostBytes is the free space under which a host file system is nearly full.
const lowHostBytes = 1 << 30

// HostWarnings names the sparse device files whose file system is about to run
// out before they do. The pool's own figures cannot show that.
func HostWarnings(devices []pool.DeviceInfo) []string {
	var warnings []string
	for _, info := range devices {
		var file unix.Stat_t
		var host unix.Statfs_t
		if unix.Stat(info.Path, &file) != nil || file.Mode&unix.S_IFMT != unix.S_IFREG || unix.Statfs(info.Path, &host) != nil {
			continue
		}
		if hostIsLow(int64(host.Bavail)*host.Bsize, file.Size-file.Blocks*512) {
			warnings = append(warnings, fmt.Sprintf(
				"the file system under %s (%s) has less than %s free, too little for the sparse file to fill: make room there, or migrate off it",
				info.Name, info.Path, fault.Size(lowHostBytes)))
		}
	}
	return warnings
}

// SharedHostWarnings names the device files that share a file system, in a pool that has
// copies. It is advice for whoever sets the pool up, and no fault that status should report.
func SharedHostWarnings(devices []pool.DeviceInfo, copies int) (warnings []string) {
	sharing := map[uint64][]string{}
	for _, info := range devices {
		var file unix.Stat_t
		if unix.Stat(info.Path, &file) == nil && file.Mode&unix.S_IFMT == unix.S_IFREG {
			sharing[file.Dev] = append(sharing[file.Dev], info.Name)
		}
	}
	for _, host := range slices.Sorted(maps.Keys(sharing)) {
		if names := sharing[host]; len(names) > 1 && copies > 1 {
			warnings = append(warnings, fmt.Sprintf("%s are files on one file system, so copies on them are lost together if its disk fails: "+
				"give the pool devices on separate disks", strings.Join(names, " and ")))
		}
	}
	return warnings
}

func hostIsLow(freeBytes, unallocatedBytes int64) bool {
	return freeBytes < min(lowHostBytes, unallocatedBytes)
}
