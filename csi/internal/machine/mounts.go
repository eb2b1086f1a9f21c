// Package machine does the driver's work on the node's mounts, devices and file systems. It
// keeps no state, and decides nothing: whether a device may be formatted is its caller's matter.
package machine

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
	"k8s.io/mount-utils"
)

// Linux is the real machine.
type Linux struct{ mounter mount.Interface }

// New returns the machine that this process runs on.
func New() Linux { return Linux{mount.NewWithoutSystemd("")} }

// Number is a device's major and minor number. 0 is no device.
type Number uint64

// MountedAt returns the device that a mount point shows: the one under a file system, or the one
// whose node is bound there. It returns 0 if the path is no mount point. It reads the kernel's
// table and not the file system, which may have failed.
func (l Linux) MountedAt(path string) (Number, error) {
	parent, err := filepath.EvalSymlinks(filepath.Dir(path))
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	path = filepath.Join(parent, filepath.Base(path))
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != path, false })
	if err != nil || len(mounts) == 0 {
		return 0, err
	}
	top := mounts[len(mounts)-1]
	if top.Major == 0 { // it lies on no disk, and so may be a part of /dev
		if number, err := l.NumberOf(path); err == nil {
			return number, nil
		}
	}
	return Number(unix.Mkdev(uint32(top.Major), uint32(top.Minor))), nil
}

// Mount mounts a device's file system. The options may hold secrets, and are not logged.
func (l Linux) Mount(device, path string, kind Filesystem, options []string) error {
	// Discards give the space of deleted files back to the pool. A later nodiscard wins.
	defaults := []string{"discard"}
	if kind == XFS {
		defaults = append(defaults, "nouuid") // a clone has the UUID of its origin
	}
	return l.mounter.MountSensitive(device, path, string(kind), defaults, options)
}

// Bind shows a directory or a device's node at a second path. Of the options it applies ro,
// nosuid, nodev and noexec. They are set before the mount appears: a remount would leave a
// writable mount if the driver were killed, and would not reach the host's copy of the mount.
func (Linux) Bind(source, target string, options []string) error {
	tree, err := unix.OpenTree(unix.AT_FDCWD, source, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if err != nil {
		return fmt.Errorf("cloning the mount of %s: %w", source, err)
	}
	defer unix.Close(tree)
	var attributes unix.MountAttr
	for option, attribute := range map[string]uint64{
		"ro": unix.MOUNT_ATTR_RDONLY, "nosuid": unix.MOUNT_ATTR_NOSUID, "nodev": unix.MOUNT_ATTR_NODEV, "noexec": unix.MOUNT_ATTR_NOEXEC,
	} {
		if slices.Contains(options, option) {
			attributes.Attr_set |= attribute
		}
	}
	if err := unix.MountSetattr(tree, "", unix.AT_EMPTY_PATH, &attributes); err != nil {
		return fmt.Errorf("setting the options of the mount at %s, which needs Linux 5.12: %w", target, err)
	}
	if err := unix.MoveMount(tree, "", unix.AT_FDCWD, target, unix.MOVE_MOUNT_F_EMPTY_PATH); err != nil {
		return fmt.Errorf("mounting %s at %s: %w", source, target, err)
	}
	return nil
}

// Unmount removes the mount at a path.
func (Linux) Unmount(path string) error {
	if err := unix.Unmount(path, unix.UMOUNT_NOFOLLOW); err != nil {
		return &os.PathError{Op: "unmount", Path: path, Err: err}
	}
	return nil
}
