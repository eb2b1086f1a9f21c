package attach

// A container is given a raw device by a bind mount of the device's node. Unlike a mounted file
// system, such a mount does not keep the device open. So once the device is disconnected the kernel
// offers it to the next volume, whose data the container would then read and write.

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// boundNodes returns, by a device's name, one path at which its node is mounted.
func (h Host) boundNodes() map[string]string {
	var dev unix.Stat_t
	if unix.Stat(h.Dev, &dev) != nil {
		return nil
	}
	devNumber := fmt.Sprintf("%d:%d", unix.Major(dev.Dev), unix.Minor(dev.Dev))
	table, _ := os.ReadFile(h.mountTable) // without /proc there is nothing to go by
	points := map[string]string{}
	for line := range strings.Lines(string(table)) {
		// The columns are two ids, the file system's number, the path within it, and the mount point.
		if f := strings.Split(line, " "); len(f) > 4 && f[2] == devNumber && strings.HasPrefix(f[3], "/nbd") {
			points[f[3][1:]] = unescapeMountPoint(f[4])
		}
	}
	return points
}

// reserveBound opens each device whose node is bound and which has no working attachment, so that
// the kernel passes it over. It is called with the lock held.
func (h Host) reserveBound() (release func(), err error) {
	var files []*os.File
	release = func() {
		for _, f := range files {
			f.Close()
		}
	}
	bound := h.boundNodes()
	for _, name := range h.devices() {
		if bound[name] == "" {
			continue
		}
		if r, found := h.recorded(name); found && r.Failure == "" {
			continue
		}
		f, err := os.Open(filepath.Join(h.Dev, name))
		if err == nil {
			files = append(files, f)
		} else if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ENXIO) {
			release()
			return nil, fmt.Errorf("reserving the device that is still mounted at %q: %w", bound[name], err)
		}
	}
	return release, nil
}
