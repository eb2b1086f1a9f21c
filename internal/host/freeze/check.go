package freeze

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// maxLoopDepth bounds the search through loop devices on loop devices.
const maxLoopDepth = 8

// Check refuses what is not a mount point, and a file system that holds one of
// the needed paths: the snapshot would wait for the thaw, and the thaw for it.
func Check(mountpoint string, needed []string) error {
	mount, err := stat(mountpoint)
	if err != nil {
		return fmt.Errorf("cannot freeze %s: %w", mountpoint, err)
	}
	frozen := fileSystem(mount)
	for _, path := range needed {
		if liesOn(frozen, path, maxLoopDepth) {
			return fmt.Errorf("cannot freeze %s: that file system holds the pool (%s); name the mount point of the volume itself", mountpoint, path)
		}
	}
	isRoot := mount.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
	if mount.Attributes_mask&unix.STATX_ATTR_MOUNT_ROOT == 0 { // before Linux 5.8
		parent, err := stat(mountpoint + "/..")
		isRoot = err == nil && (fileSystem(parent) != frozen || parent.Ino == mount.Ino)
	}
	if !isRoot {
		return fmt.Errorf("cannot freeze %s: it is not a mount point; `findmnt` lists those", mountpoint)
	}
	return nil
}

func stat(path string) (s unix.Statx_t, err error) {
	err = unix.Statx(unix.AT_FDCWD, path, 0, unix.STATX_BASIC_STATS|unix.STATX_MNT_ID, &s)
	return s, err
}

// fileSystem returns the major:minor of a file's superblock. The mount table
// knows better than the file, whose number differs by btrfs subvolume.
func fileSystem(s unix.Statx_t) string {
	if mount := mountOf(s); mount != nil {
		return mount.MajorMinorVer
	}
	return fmt.Sprintf("%d:%d", s.Dev_major, s.Dev_minor)
}

// liesOn reports whether writing to path writes to the file system.
func liesOn(frozen, path string, depth int) bool {
	s, err := stat(path)
	if err != nil || depth == 0 {
		return false
	}
	below := fileSystem(s)
	if s.Mode&unix.S_IFMT == unix.S_IFBLK {
		below = fmt.Sprintf("%d:%d", s.Rdev_major, s.Rdev_minor)
	}
	if below == frozen {
		return true
	}
	backing, err := os.ReadFile(filepath.Join("/sys/dev/block", below, "loop/backing_file"))
	return err == nil && liesOn(frozen, strings.TrimSuffix(string(backing), "\n"), depth-1)
}
