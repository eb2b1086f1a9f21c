package driver

import (
	"context"
	"fmt"
	"slices"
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
