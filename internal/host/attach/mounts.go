package attach

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"dedupvol/internal/host/hostpath"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// numbersOn returns the numbers, as major:minor, of a block device and of all that
// is built on it: partitions, LVM, LUKS and RAID.
func numbersOn(dir string) []string {
	number, _ := os.ReadFile(filepath.Join(dir, "dev"))
	numbers := []string{strings.TrimSpace(string(number))}
	partitions, _ := filepath.Glob(filepath.Join(dir, "*/partition"))
	for _, marker := range partitions {
		if part := filepath.Dir(marker); strings.HasPrefix(filepath.Base(part), filepath.Base(dir)) {
			numbers = append(numbers, numbersOn(part)...)
		}
	}
	holders, _ := filepath.Glob(filepath.Join(dir, "holders/*"))
	for _, holder := range holders {
		numbers = append(numbers, numbersOn(holder)...)
	}
	return numbers
}

// mountsOn returns the mount points of the file systems on a device, and of those
// mounted inside them. The one that was mounted last comes first.
func (h Host) mountsOn(name string) (points []string) {
	numbers := numbersOn(filepath.Join(h.SysBlock, name))
	mounts, _ := procfs.GetMounts()
	for _, m := range mounts {
		point := unescapeMountPoint(m.MountPoint)
		inside := slices.ContainsFunc(points, func(outer string) bool { return strings.HasPrefix(point+"/", outer+"/") })
		// btrfs gives its mounts numbers of their own, so the source is looked at too.
		source := ""
		if strings.HasPrefix(m.Source, "/dev/") {
			source = hostpath.DeviceNumber(m.Source)
		}
		if inside || slices.Contains(numbers, m.MajorMinorVer) || source != "" && slices.Contains(numbers, source) {
			points = append(points, point)
		}
	}
	slices.Reverse(points)
	return points
}

// unescapeMountPoint turns a path of the kernel's mount table into the real one.
func unescapeMountPoint(escaped string) string {
	return strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`).Replace(escaped)
}

func syncMounts(points []string) (err error) {
	for _, point := range points {
		if f, openErr := os.Open(point); openErr == nil {
			err = errors.Join(err, unix.Syncfs(int(f.Fd())), f.Close())
		}
	}
	return err
}
