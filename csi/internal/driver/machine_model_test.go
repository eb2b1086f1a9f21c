package driver

// This file has the Machine's half of modelNode, and what pods do.

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"dedupvol/csi/internal/machine"
)

func (n *modelNode) MountedAt(path string) (machine.Number, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.mounts[path].device, nil
}

func (n *modelNode) mountAt(path string, m mount) error {
	info, err := os.Stat(path)
	if err != nil || info.IsDir() == m.node {
		return fmt.Errorf("%s is no fit mount point", path)
	}
	n.faultIf(n.mounts[path].device != 0, "one mount covers another")
	n.mounts[path] = m
	return nil
}

func (n *modelNode) Mount(device, path string, kind machine.Filesystem, options []string) error {
	return n.change("Mount", func() error {
		d := n.diskOn(device)
		n.faultIf(d.halfFormatted || d.filesystem != kind, "a device was mounted without a whole file system of that kind")
		return n.mountAt(path, mount{device: machine.Number(indexOf(device) + 1), readOnly: slices.Contains(options, "ro")})
	})
}

func (n *modelNode) Bind(source, target string, options []string) error {
	return n.change("Bind", func() error {
		m, mounted := n.mounts[source]
		if !mounted {
			n.faultIf(!strings.HasPrefix(source, "/dev/nbd"), "an empty staging path was published")
			m = mount{device: machine.Number(indexOf(source) + 1), node: true}
		}
		m.readOnly = m.readOnly || slices.Contains(options, "ro")
		return n.mountAt(target, m)
	})
}

func (n *modelNode) Unmount(path string) error {
	return n.change("Unmount", func() error {
		delete(n.mounts, path)
		return nil
	})
}

func (n *modelNode) NumberOf(device string) (machine.Number, error) {
	return machine.Number(indexOf(device) + 1), nil
}

func (n *modelNode) SizeOf(device machine.Number) (int64, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.disks[n.devices[device-1].volume].sizeBytes, nil
}

func (n *modelNode) AwaitSize(_ context.Context, device machine.Number, sizeBytes int64) error {
	if shown, _ := n.SizeOf(device); shown < sizeBytes {
		return errors.New("the device would never reach that size")
	}
	return nil
}

func (n *modelNode) CheckReadable(string) error {
	return n.locked("Read", func() error { return nil })
}

func (n *modelNode) SetReadOnly(device string, readOnly bool) error {
	return n.change("SetReadOnly", func() error {
		n.devices[indexOf(device)].readOnly = readOnly
		return nil
	})
}

func (n *modelNode) Flush(path string) error {
	return n.change("Flush", func() error {
		if m, mounted := n.mounts[path]; mounted {
			n.flush(int(m.device - 1))
		} else if strings.HasPrefix(path, "/dev/nbd") {
			n.flush(indexOf(path))
		}
		return nil
	})
}

// FilesystemOn is like blkid: it takes half a file system for a whole one, and an unreadable device for an empty one.
func (n *modelNode) FilesystemOn(device string) (kind machine.Filesystem, err error) {
	_ = n.locked("Read", func() error {
		kind = n.diskOn(device).filesystem
		return nil
	})
	return kind, nil
}

func (n *modelNode) Format(device string, kind machine.Filesystem) error {
	return errors.Join(n.change("Format", func() error {
		d := n.diskOn(device)
		n.faultIf(d.data != "" || n.devices[indexOf(device)].cached != "", "a user's data was formatted over")
		n.faultIf(n.broken["Read"] != nil, "a device that cannot be read was formatted")
		*d = disk{sizeBytes: d.sizeBytes, filesystemBytes: d.sizeBytes, filesystem: kind, halfFormatted: true}
		return nil
	}), n.change("the end of Format", func() error {
		n.diskOn(device).halfFormatted = false
		return nil
	}))
}

func (n *modelNode) Repair(string, machine.Filesystem) error {
	return n.change("Repair", func() error { return nil })
}

func (n *modelNode) GrowFilesystem(device, path string) error {
	return n.change("GrowFilesystem", func() error {
		if m := n.mounts[path]; m.device == 0 || m.readOnly {
			return errors.New("the file system is not mounted for writing")
		}
		n.diskOn(device).filesystemBytes = n.diskOn(device).sizeBytes
		return nil
	})
}

func (n *modelNode) Usage(path string) (space, inodes machine.Amounts, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	total := n.disks[n.devices[n.mounts[path].device-1].volume].filesystemBytes
	return machine.Amounts{Total: total, Available: total}, machine.Amounts{Total: 100, Used: 1, Available: 99}, nil
}

func (n *modelNode) FilesystemTrouble(string, string) string {
	if err := n.locked("the file system", func() error { return nil }); err != nil {
		return err.Error()
	}
	return ""
}

// write is a pod's write, which stays in the kernel's cache.
func (n *modelNode) write(path, data string) error {
	return n.locked("write", func() error {
		m := n.mounts[path]
		if m.device == 0 || m.readOnly && !m.node || n.devices[m.device-1].readOnly {
			return fmt.Errorf("%s is not published for writing", path)
		}
		d := &n.devices[m.device-1]
		if d.cached = data; m.node {
			n.disks[d.volume].filesystem, n.disks[d.volume].halfFormatted = "", false
		}
		return nil
	})
}

// read is a pod's read.
func (n *modelNode) read(path string) string {
	n.mu.Lock()
	defer n.mu.Unlock()
	m := n.mounts[path]
	if m.device == 0 {
		return "nothing is mounted"
	}
	if d := n.devices[m.device-1]; d.cached != "" {
		return d.cached
	}
	return n.disks[n.devices[m.device-1].volume].data
}
