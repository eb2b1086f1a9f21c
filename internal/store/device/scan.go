package device

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Nodes is where a host keeps its block devices.
type Nodes struct {
	Dev string // the nodes, and udev's links below disk/
	Sys string // sysfs's directory for each device number
}

// HostNodes returns this host's nodes. $DEDUPVOL_DEVICE_DIR stands in for /dev, and so
// confines a search to the nodes or links that are in it.
func HostNodes() Nodes {
	dev, _ := filepath.Abs(cmp.Or(os.Getenv("DEDUPVOL_DEVICE_DIR"), "/dev")) // if it fails, nothing is found
	return Nodes{Dev: dev, Sys: "/sys/dev/block"}
}

// IsBlock reports whether a path leads to a block device.
func IsBlock(path string) bool {
	_, is := blockNumber(path)
	return is
}

func blockNumber(path string) (number uint64, isBlock bool) {
	var stat unix.Stat_t
	if unix.Stat(path, &stat) != nil || stat.Mode&unix.S_IFMT != unix.S_IFBLK {
		return 0, false
	}
	return stat.Rdev, true
}

// StableName turns a name that the kernel hands out in order of discovery, such as /dev/sdb,
// into one of udev's links that follow the disk itself. Any other path, and a device without
// such a link, stays as it is.
func (n Nodes) StableName(path string) string {
	info, err := os.Lstat(path)
	if err != nil || info.Mode().Type() != os.ModeDevice || filepath.Dir(path) != n.Dev {
		return path
	}
	// Names that are unique by design come before those made of a model and a serial number.
	for _, pattern := range []string{"by-id/wwn-*", "by-id/nvme-eui.*", "by-id/*-uuid-*", "by-id/*", "by-partuuid/*"} {
		dir := filepath.Join(n.Dev, "disk", filepath.Dir(pattern))
		links, _ := os.ReadDir(dir) // without udev there are none
		for _, link := range links {
			if matches, _ := filepath.Match(filepath.Base(pattern), link.Name()); matches && sameStorage(filepath.Join(dir, link.Name()), path) {
				return filepath.Join(dir, link.Name())
			}
		}
	}
	return path
}

// Candidates returns one path for each block device of at least a size that may hold a pool. It
// opens no device. It leaves out the parts of RAID, LVM and multipath devices, which show the
// label of the whole. It also leaves out whatever lies on an nbd device: that may be a volume of
// this same pool, so a client could have forged its label, and reading it would deadlock.
func (n Nodes) Candidates(leastBytes int64) (paths []string) {
	entries, _ := os.ReadDir(n.Dev) // without it there are none
	var seen []uint64
	for _, entry := range entries {
		path := filepath.Join(n.Dev, entry.Name())
		number, isBlock := blockNumber(path)
		if !isBlock || slices.Contains(seen, number) {
			continue
		}
		seen = append(seen, number)
		dir := n.directoryOf(number)
		var sectors int64
		_, _ = fmt.Sscan(attribute(dir, "size"), &sectors) // 0 leaves the device out
		holders, _ := os.ReadDir(filepath.Join(dir, "holders"))
		if sectors*512 >= leastBytes && len(holders) == 0 && !n.liesOnNBD(dir) {
			paths = append(paths, path)
		}
	}
	return paths
}

func (n Nodes) directoryOf(number uint64) string {
	return filepath.Join(n.Sys, fmt.Sprintf("%d:%d", unix.Major(number), unix.Minor(number)))
}

func attribute(dir, name string) string {
	text, _ := os.ReadFile(filepath.Join(dir, name)) // many devices lack it
	return strings.TrimSuffix(string(text), "\n")
}

// liesOnNBD follows a device's sysfs directory down through partitions, stacked devices and
// loop devices.
func (n Nodes) liesOnNBD(dir string) bool {
	dir, err := filepath.EvalSymlinks(dir)
	if err != nil {
		return false // a file system that is on no block device
	}
	if strings.HasPrefix(filepath.Base(dir), "nbd") {
		return true
	}
	var below []string
	if attribute(dir, "partition") != "" {
		below = append(below, filepath.Dir(dir))
	}
	slaves, _ := os.ReadDir(filepath.Join(dir, "slaves"))
	for _, slave := range slaves {
		below = append(below, filepath.Join(dir, "slaves", slave.Name()))
	}
	var backing unix.Stat_t
	if unix.Stat(attribute(dir, "loop/backing_file"), &backing) == nil {
		below = append(below, n.directoryOf(cmp.Or(backing.Rdev, backing.Dev)))
	}
	return slices.ContainsFunc(below, n.liesOnNBD)
}

// Peek opens a block device for reading only, whoever holds it.
func Peek(path string) (Device, error) {
	if !IsBlock(path) {
		return nil, fmt.Errorf("%s is not a block device", path)
	}
	// Without O_NONBLOCK, a drive for removable media may close its tray.
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	return newFile(path, fd, true), nil
}
