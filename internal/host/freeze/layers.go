package freeze

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"dedupvol/internal/host/hostpath"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

const (
	// maxLayers bounds the walk from a file system down to its disks.
	maxLayers = 16
	// sectorBytes is the unit of the offsets in sysfs.
	sectorBytes = 512
)

// kernel says where the kernel's tables are, so that tests can supply their own.
type kernel struct{ sys, proc, dev string }

// remoteDisk is a disk under a file system that may be an NBD export: an nbd
// device, or a file that a FUSE program provides.
type remoteDisk struct {
	path    string
	command []string // of the program that connected it, if that still runs
	start   int64    // of the partition or the loop device that leads to the file system
}

// underFile returns the remote disks under the file system that holds path.
func (k kernel) underFile(path string, depth int) []remoteDisk {
	s, err := stat(path)
	if err != nil {
		return nil
	}
	numbers := []string{fileSystem(s)}
	// Btrfs and FUSE file systems have numbers that belong to no device.
	if mount := mountOf(s); mount != nil && filepath.IsAbs(mount.Source) {
		if number := hostpath.DeviceNumber(mount.Source); number != "" && number != numbers[0] {
			numbers = k.btrfsMembers(number)
		}
	}
	var disks []remoteDisk
	for _, number := range numbers {
		disks = append(disks, k.underDevice(filepath.Join(k.sys, "dev/block", number), 0, depth)...)
	}
	return disks
}

// btrfsMembers returns a device's number, with those of the devices that share a btrfs with it.
func (k kernel) btrfsMembers(number string) []string {
	fileSystems, _ := filepath.Glob(filepath.Join(k.sys, "fs/btrfs/*/devices"))
	for _, dir := range fileSystems {
		members, _ := filepath.Glob(filepath.Join(dir, "*"))
		for i, member := range members {
			members[i] = attribute(member, "dev")
		}
		if slices.Contains(members, number) {
			return members
		}
	}
	return []string{number}
}

// underDevice follows the block device with this sysfs directory down through
// partitions, loop devices, the device mapper and RAID. The layer above begins
// at start.
func (k kernel) underDevice(dir string, start int64, depth int) []remoteDisk {
	dir, err := filepath.EvalSymlinks(dir)
	if err != nil || depth == 0 {
		return nil
	}
	if attribute(dir, "partition") != "" {
		return k.underDevice(filepath.Dir(dir), start+numericAttribute(dir, "start")*sectorBytes, depth-1)
	}
	if name := filepath.Base(dir); strings.HasPrefix(name, "nbd") {
		return []remoteDisk{{filepath.Join(k.dev, name), k.connector(attribute(dir, "pid"), name), start}}
	}
	if backing := attribute(dir, "loop/backing_file"); backing != "" {
		return k.underLoop(backing, start+numericAttribute(dir, "loop/offset"), depth-1)
	}
	var disks []remoteDisk
	lower, _ := filepath.Glob(filepath.Join(dir, "slaves/*"))
	for _, device := range lower {
		disks = append(disks, k.underDevice(device, 0, depth-1)...)
	}
	return disks
}

func (k kernel) underLoop(backing string, start int64, depth int) []remoteDisk {
	if number := hostpath.DeviceNumber(backing); number != "" {
		return k.underDevice(filepath.Join(k.sys, "dev/block", number), start, depth)
	}
	s, err := stat(backing)
	if err != nil {
		return nil
	}
	if mount := mountOf(s); mount != nil && (mount.FSType == "fuse" || strings.HasPrefix(mount.FSType, "fuse.")) {
		return []remoteDisk{{backing, k.nbdfuseOf(backing), start}}
	}
	return k.underFile(backing, depth)
}

// connector returns the command line of the process that connected an nbd
// device. That process may have ended and left its id to another, so only a
// command that names the device counts.
func (k kernel) connector(pid, device string) []string {
	command := commandLine(filepath.Join(k.proc, pid))
	if slices.ContainsFunc(command, func(word string) bool { return filepath.Base(word) == device }) {
		return command
	}
	return nil
}

// nbdfuseOf returns the command line of the one nbdfuse that provides a file.
func (k kernel) nbdfuseOf(file string) (found []string) {
	processes, _ := filepath.Glob(filepath.Join(k.proc, "[0-9]*"))
	for _, process := range processes {
		command := commandLine(process)
		if filepath.Base(command[0]) != "nbdfuse" {
			continue
		}
		cwd, _ := os.Readlink(filepath.Join(process, "cwd"))
		if slices.ContainsFunc(command, func(word string) bool {
			if !filepath.IsAbs(word) {
				word = filepath.Join(cwd, word)
			}
			return filepath.Clean(word) == file || filepath.Join(word, "nbd") == file
		}) {
			if found != nil {
				return nil
			}
			found = command
		}
	}
	return found
}

func commandLine(process string) []string {
	return strings.Split(attribute(process, "cmdline"), "\x00")
}

func attribute(dir, name string) string {
	text, _ := os.ReadFile(filepath.Join(dir, name))
	return strings.TrimSuffix(string(text), "\n")
}

func numericAttribute(dir, name string) int64 {
	number, _ := strconv.ParseInt(attribute(dir, name), 10, 64)
	return number
}

// mountOf returns the mount table's entry for a file, or nil.
func mountOf(s unix.Statx_t) *procfs.MountInfo {
	mounts, _ := procfs.GetMounts()
	for _, mount := range mounts {
		if s.Mask&unix.STATX_MNT_ID != 0 && uint64(mount.MountID) == s.Mnt_id ||
			s.Mask&unix.STATX_MNT_ID == 0 && mount.MajorMinorVer == fmt.Sprintf("%d:%d", s.Dev_major, s.Dev_minor) {
			return mount
		}
	}
	return nil
}
