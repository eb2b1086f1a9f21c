package driver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"dedupvol/csi/internal/machine"
	"dedupvol/csi/internal/service"
)

func (d *Driver) NodeStageVolume(ctx context.Context, r *csi.NodeStageVolumeRequest) (*csi.NodeStageVolumeResponse, error) {
	path, pathErr := cleanPath("staging path", r.GetStagingTargetPath())
	a, accessErr := accessOf(r.GetVolumeCapability(), codes.FailedPrecondition)
	h, idErr := volumeKind.parse(r.GetVolumeId())
	if err := cmp.Or(pathErr, accessErr, idErr); err != nil {
		return nil, err
	}
	return &csi.NodeStageVolumeResponse{}, d.withVolume(ctx, h, func(ctx context.Context, o object, u uses) error {
		switch s := u.Staging; {
		case s == nil:
			return d.stage(ctx, o, u, path, a)
		case s.Path != path:
			return status.Errorf(codes.FailedPrecondition, "volume %s is staged at %s already", h, s.Path)
		case s.Terms != termsOf(a) || !s.offers(a):
			return status.Errorf(codes.AlreadyExists, "volume %s is staged at %s with another capability", h, path)
		}
		return d.fillVolume(ctx, o, u) // the last driver may have been killed before this step
	})
}

// withVolume calls work in a volume's turn.
func (d *Driver) withVolume(ctx context.Context, h handle, work func(context.Context, object, uses) error) error {
	ctx, end, err := d.turns.take(ctx, h.name)
	if err != nil {
		return err
	}
	defer end()
	o, err := d.find(ctx, h)
	if err != nil {
		return err
	}
	u, err := d.usesOf(h)
	if err != nil {
		return err
	}
	return work(ctx, o, u)
}

// stage attaches and mounts a volume that is not staged. It undoes that if it fails, because
// Kubernetes does not unstage after an error that it takes as final.
func (d *Driver) stage(ctx context.Context, o object, u uses, path string, a access) error {
	if o.volume.Replica { // its device would show its last snapshot, and not the volume
		return status.Errorf(codes.FailedPrecondition, "the volume has become a replica: run `dedupvol volume promote %s` on the node", o.volume.Name)
	}
	if o.volume.ReadOnly && !a.readOnly {
		return status.Errorf(codes.FailedPrecondition, "the volume is read-only in the pool: run `dedupvol volume set %s --read-only=false` on the node", o.volume.Name)
	}
	s := &staging{Path: path, Terms: termsOf(a)}
	for _, point := range []string{path, filepath.Join(path, deviceFile)} {
		mounted, err := d.machine.MountedAt(point)
		if err != nil {
			return err
		}
		if mounted != 0 {
			return d.adoptStaging(ctx, o, u, s, a, point, mounted)
		}
	}
	if len(u.Targets) > 0 { // someone has unmounted the staging path beneath them
		return status.Errorf(codes.FailedPrecondition, "volume %s is still published at %s", o.handle, u.Targets[0].Path)
	}
	failure := d.attachAndMount(ctx, o, s, a)
	if failure == nil {
		return nil
	}
	if err := d.unstage(ctx, o.handle, path); err != nil {
		return status.Errorf(codes.Unavailable, "%s; undoing the staging failed too: %s", status.Convert(failure).Message(), status.Convert(err).Message())
	}
	return failure
}

// adoptStaging records a mount at the staging path anew if it is the volume's, and else refuses it.
func (d *Driver) adoptStaging(ctx context.Context, o object, u uses, s *staging, a access, point string, mounted machine.Number) error {
	own, err := d.shows(ctx, mounted, o.handle)
	if err != nil {
		return err
	}
	if !own {
		return status.Errorf(codes.FailedPrecondition, "something else is mounted at %s", point)
	}
	s.Device, u.Staging = mounted, s
	device, err := d.stagedDevice(ctx, o, u)
	if err == nil && !a.block {
		s.Filesystem, err = d.machine.FilesystemOn(device)
	}
	if err != nil {
		return err
	}
	if s.point() != point || !s.offers(a) {
		return status.Errorf(codes.AlreadyExists, "volume %s is staged at %s with another capability", o.handle, s.Path)
	}
	return d.record(o.handle, u)
}

func (d *Driver) attachAndMount(ctx context.Context, o object, s *staging, a access) error {
	attached, err := d.pool.Attach(ctx, o.volume.Name)
	if err != nil {
		return err
	}
	if attached.VolumeID != o.volume.ID {
		return status.Errorf(codes.Aborted, "volume %s was replaced or rolled back while it was attached", o.handle)
	}
	device := attached.Device
	if s.Device, err = d.machine.NumberOf(device); err != nil {
		return fmt.Errorf("the driver needs the host's /dev: %w", err)
	}
	// The kernel keeps this flag from the device's last user.
	if err := d.machine.SetReadOnly(device, false); err != nil {
		return err
	}
	formatted := false
	if !a.block {
		s.Filesystem, formatted, err = d.prepareFilesystem(ctx, o.handle, device, a)
	} else if o.note.Formatting { // what a pod writes from now on must never be formatted over
		err = d.setFormatting(ctx, &o, false)
	}
	if err != nil {
		return err
	}
	u := uses{Staging: s}
	if err := errors.Join(d.record(o.handle, u), makePoint(s.point(), a.block)); err != nil {
		return err
	}
	if a.block {
		return d.machine.Bind(device, s.point(), nil)
	}
	if err := d.machine.Mount(device, s.Path, s.Filesystem, a.mountOptions()); err != nil || formatted {
		return err
	}
	return d.fillVolume(ctx, o, u) // a clone may be larger than its source
}

// prepareFilesystem leaves a device with a file system that can be mounted, and reports whether it is new.
func (d *Driver) prepareFilesystem(ctx context.Context, h handle, device string, a access) (_ machine.Filesystem, formatted bool, err error) {
	if err := errors.Join(d.machine.Flush(device), d.machine.CheckReadable(device)); err != nil {
		return "", false, fmt.Errorf("the volume cannot be read, so it is neither formatted nor mounted: %w", err)
	}
	o, err := d.find(ctx, h) // only now has the pool all that was written to the device
	if err != nil {
		return "", false, err
	}
	if o.note.Formatting || o.volume.ReferencedBytes == 0 {
		kind := cmp.Or(a.filesystem, machine.Ext4)
		return kind, true, d.format(ctx, o, device, kind, a)
	}
	switch kind, err := d.machine.FilesystemOn(device); {
	case err != nil:
		return "", false, err
	case kind == "":
		return "", false, status.Errorf(codes.FailedPrecondition, "volume %s holds data but no file system that can be read, and is not formatted over: use it as a raw block volume, or repair it", h)
	case !isSupported(kind) || kind != cmp.Or(a.filesystem, kind):
		return "", false, status.Errorf(codes.FailedPrecondition, "volume %s holds %s, and not %s", h, kind, cmp.Or(a.filesystem, "ext4 or xfs"))
	case a.readOnly:
		return kind, false, nil
	default:
		return kind, false, d.machine.Repair(device, kind)
	}
}

func (d *Driver) format(ctx context.Context, o object, device string, kind machine.Filesystem, a access) error {
	switch {
	case a.readOnly:
		return status.Errorf(codes.FailedPrecondition, "volume %s has no file system, and none is made for read-only access", o.handle)
	case o.volume.SizeBytes < a.leastBytes():
		return status.Errorf(codes.FailedPrecondition, "volume %s is too small for %s, which needs %d bytes", o.handle, kind, a.leastBytes())
	}
	if err := d.setFormatting(ctx, &o, true); err != nil {
		return err
	}
	if err := d.machine.Format(device, kind); err != nil {
		return err
	}
	return d.setFormatting(ctx, &o, false)
}

func (d *Driver) NodeUnstageVolume(ctx context.Context, r *csi.NodeUnstageVolumeRequest) (*csi.NodeUnstageVolumeResponse, error) {
	return &csi.NodeUnstageVolumeResponse{}, d.undoAt(ctx, r.GetVolumeId(), "staging path", r.GetStagingTargetPath(), d.unstage)
}

// undoAt calls undo in a volume's turn. Unlike withVolume, it does not demand that the volume exists.
func (d *Driver) undoAt(ctx context.Context, id, field, path string, undo func(context.Context, handle, string) error) error {
	path, pathErr := cleanPath(field, path)
	h, idErr := volumeKind.parse(id)
	if err := cmp.Or(pathErr, idErr); err != nil {
		return err
	}
	ctx, end, err := d.turns.take(ctx, h.name)
	if err != nil {
		return err
	}
	defer end()
	return undo(ctx, h, path)
}

// unstage undoes as much of a staging as there is. It also works after an operator has deleted the volume.
func (d *Driver) unstage(ctx context.Context, h handle, path string) error {
	_, notFound := d.find(ctx, h)
	if notFound != nil && !isNotFound(notFound) { // without the server, an unmount would hang
		return notFound
	}
	mayDetach := notFound == nil || errors.Is(notFound, errAbsent)
	u, err := d.usesOf(h)
	switch {
	case err != nil:
		return err
	case u.Staging != nil && u.Staging.Path != path:
		return nil // it is not staged there, which is all that was asked for
	case len(u.Targets) > 0:
		return status.Errorf(codes.FailedPrecondition, "volume %s is still published at %s", h, u.Targets[0].Path)
	}
	recorded := d.hasRecord(h)
	if notFound != nil && !recorded {
		return notFound
	}
	isOwn := func(mounted machine.Number) (bool, error) {
		if own := u.Staging != nil && u.Staging.Device == mounted; own || !mayDetach {
			return own, nil
		}
		return d.shows(ctx, mounted, h)
	}
	// The device's file is looked for only once the directory is free, or it could be a user's file.
	free, err := d.unmountOwn(path, isOwn)
	if file := filepath.Join(path, deviceFile); free {
		if free, err = d.unmountOwn(file, isOwn); free {
			err = removePoint(file)
		}
	}
	if err == nil && mayDetach {
		err = d.release(ctx, h)
	}
	if err != nil {
		return err
	}
	return d.record(h, uses{})
}

// unmountOwn unmounts a path if it shows the volume, and reports whether nothing is mounted there now.
func (d *Driver) unmountOwn(path string, isOwn func(machine.Number) (bool, error)) (free bool, err error) {
	for {
		mounted, err := d.machine.MountedAt(path)
		if err != nil || mounted == 0 {
			return err == nil, err
		}
		if own, err := isOwn(mounted); !own {
			return false, err
		}
		if err := d.machine.Unmount(path); err != nil {
			return false, err
		}
	}
}

// release detaches a volume, and leaves its devices writable for their next users.
func (d *Driver) release(ctx context.Context, h handle) error {
	devices, err := d.pool.Attachments(ctx, string(h.name))
	if err != nil {
		return err
	}
	for _, a := range devices {
		_ = d.machine.SetReadOnly(a.Device, false) // a failure must not keep it attached, and staging clears the flag too
	}
	// Even without a device this waits for an attachment that a killed driver has asked for.
	if err := d.pool.Detach(ctx, string(h.name)); service.CodeOf(err) != service.NotFound {
		return err
	}
	return nil
}
