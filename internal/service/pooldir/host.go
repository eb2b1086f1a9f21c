package pooldir

import (
	"fmt"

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

func hostIsLow(freeBytes, unallocatedBytes int64) bool {
	return freeBytes < min(lowHostBytes, unallocatedBytes)
}
