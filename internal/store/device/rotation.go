package device

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Rotates reports whether d, as Open returned it, is a hard disk or an NBD export that says
// it is one. A file is not, and neither is a virtual disk, whatever it says.
func Rotates(d Device) bool {
	switch d := d.(type) {
	case *remote:
		return d.current().Rotates()
	case *file:
		var stat unix.Stat_t
		return d.block && d.use(func() error { return unix.Fstat(d.fd, &stat) }) == nil &&
			rotates(filepath.Join(HostNodes().Sys, fmt.Sprintf("%d:%d", unix.Major(stat.Rdev), unix.Minor(stat.Rdev))))
	}
	return false
}

// Hypervisors' disks claim to rotate whatever they are stored on. These begin their SCSI vendor
// or, for an emulated ATA disk, its model.
var virtualMakes = []string{"QEMU", "VMware", "VBOX", "Msft", "Virtual", "Google", "Amazon", "Xen"}

// rotates judges a block device by its directory in sysfs.
func rotates(dir string) bool {
	dir, err := filepath.EvalSymlinks(dir)
	if err != nil {
		return false
	}
	attribute := func(name string) string {
		text, _ := os.ReadFile(filepath.Join(dir, name)) // a device has only some of them
		return strings.TrimSpace(string(text))
	}
	if attribute("partition") != "" {
		return rotates(filepath.Dir(dir))
	}
	if attribute("queue/rotational") != "1" {
		return false
	}
	// A device of the mapper or of md repeats what those under it claim.
	if under, _ := os.ReadDir(filepath.Join(dir, "slaves")); len(under) > 0 {
		return slices.ContainsFunc(under, func(e os.DirEntry) bool { return rotates(filepath.Join(dir, "slaves", e.Name())) })
	}
	if strings.HasPrefix(filepath.Base(dir), "nbd") {
		return true // the driver passes on what the export says
	}
	// That leaves out virtio and Xen disks, loop devices and RBD, none of which has a model.
	vendor, model := attribute("device/vendor"), attribute("device/model")
	return model != "" && !slices.ContainsFunc(virtualMakes, func(maker string) bool {
		return strings.HasPrefix(vendor, maker) || strings.HasPrefix(model, maker)
	})
}
