package driver

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"

	"dedupvol/csi/internal/machine"
	"dedupvol/csi/internal/service"
)

// modelNode is a Pool and a Machine. The pool's catalog is the real server's. The devices, the
// mounts and what the volumes hold are a model, which notes in faults each thing that would hurt
// on a real node.
type modelNode struct {
	service.Client
	// step is called before and after each change. It may end the caller's goroutine, as a kill would.
	step func(what string)

	mu      sync.Mutex
	disks   map[string]*disk // by volume
	devices [64]device
	mounts  map[string]mount // by path
	broken  map[string]error // the operations that fail, by name
	faults  []string
}

// disk is a volume's content.
type disk struct {
	sizeBytes, filesystemBytes int64
	filesystem                 machine.Filesystem
	halfFormatted              bool
	data                       string // what a user has written
}

type device struct {
	volume, volumeID, failure string
	readOnly                  bool
	cached                    string // written, and not flushed yet
}

type mount struct {
	device         machine.Number
	readOnly, node bool
}

func devicePath(index int) string { return fmt.Sprint("/dev/nbd", index) }

func indexOf(path string) (index int) {
	_, _ = fmt.Sscanf(path, "/dev/nbd%d", &index) // the driver has only paths from devicePath
	return index
}

func (n *modelNode) diskOn(path string) *disk { return n.disks[n.devices[indexOf(path)].volume] }

// locked runs one operation of the model, unless it is broken.
func (n *modelNode) locked(what string, do func() error) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if err := n.broken[what]; err != nil {
		return err
	}
	return do()
}

func (n *modelNode) change(what string, do func() error) error {
	n.step("before " + what)
	err := n.locked(what, do)
	n.step("after " + what)
	return err
}

func (n *modelNode) faultIf(wrong bool, what string) {
	if wrong {
		n.faults = append(n.faults, what)
	}
}

func (n *modelNode) Find(ctx context.Context, name string) (f service.Findings, err error) {
	err = n.locked("Find", func() error {
		f, err = n.Client.Find(ctx, name)
		if d := n.disks[name]; d != nil && len(f.Volumes) > 0 && (d.filesystem != "" || d.data != "") {
			f.Volumes[0].ReferencedBytes = blockBytes
		}
		return err
	})
	return f, err
}

func (n *modelNode) Make(ctx context.Context, r service.Recipe) (v service.Volume, err error) {
	err = n.change("Make", func() error {
		if v, err = n.Client.Make(ctx, r); err == nil {
			var made disk
			if r.Source != "" {
				made = *n.disks[r.Source]
			}
			made.sizeBytes, n.disks[r.Name] = r.SizeBytes, &made
		}
		return err
	})
	return v, err
}

func (n *modelNode) ReplaceNote(ctx context.Context, v service.Volume, note string) error {
	return n.change("ReplaceNote", func() error { return n.Client.ReplaceNote(ctx, v, note) })
}

func (n *modelNode) Resize(ctx context.Context, v service.Volume, sizeBytes int64) error {
	return n.change("Resize", func() error {
		n.faultIf(sizeBytes < n.disks[v.Name].sizeBytes, "a volume was shrunk")
		err := n.Client.Resize(ctx, v, sizeBytes)
		if err == nil {
			n.disks[v.Name].sizeBytes = sizeBytes
		}
		return err
	})
}

func (n *modelNode) Delete(ctx context.Context, v service.Volume) error {
	return n.change("Delete", func() error {
		if n.deviceOf(v.Name) >= 0 {
			return &service.Error{Code: service.InUse, Message: "it is attached"}
		}
		err := n.Client.Delete(ctx, v)
		if err == nil {
			delete(n.disks, v.Name)
		}
		return err
	})
}

func (n *modelNode) deviceOf(volume string) int {
	return slices.IndexFunc(n.devices[:], func(d device) bool { return d.volume == volume })
}

func (n *modelNode) attachment(index int) service.Attachment {
	return service.Attachment{Device: devicePath(index), VolumeID: n.devices[index].volumeID, Failure: n.devices[index].failure}
}

func (n *modelNode) Attach(ctx context.Context, name string) (a service.Attachment, err error) {
	err = n.change("Attach", func() error {
		found, err := n.Client.Find(ctx, name)
		if err != nil {
			return err
		}
		if n.deviceOf(name) < 0 {
			free := &n.devices[n.deviceOf("")]
			free.volume, free.volumeID = name, found.Volumes[0].ID
		}
		a = n.attachment(n.deviceOf(name))
		return nil
	})
	return a, err
}

func (n *modelNode) Detach(_ context.Context, name string) error {
	return n.change("Detach", func() error {
		index := n.deviceOf(name)
		if index < 0 {
			return nil
		}
		for _, m := range n.mounts {
			if m.device == machine.Number(index+1) && !m.node {
				return &service.Error{Code: service.Failed, Message: "it is mounted"}
			}
			n.faultIf(m.device == machine.Number(index+1), "a device was detached while its node was bound")
		}
		n.flush(index)
		n.faultIf(n.devices[index].readOnly, "a device was left read-only for its next user")
		n.devices[index] = device{}
		return nil
	})
}

func (n *modelNode) flush(index int) {
	if d := &n.devices[index]; d.cached != "" && d.failure == "" {
		n.disks[d.volume].data, d.cached = d.cached, ""
	}
}

func (n *modelNode) Attachments(_ context.Context, name string) (all []service.Attachment, err error) {
	err = n.locked("Attachments", func() error {
		if index := n.deviceOf(name); index >= 0 {
			all = append(all, n.attachment(index))
		}
		return nil
	})
	return all, err
}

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
