package driver

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"dedupvol/csi/internal/machine"
)

func (d *Driver) NodePublishVolume(ctx context.Context, r *csi.NodePublishVolumeRequest) (*csi.NodePublishVolumeResponse, error) {
	path, pathErr := cleanPath("target path", r.GetTargetPath())
	a, accessErr := accessOf(r.GetVolumeCapability(), codes.FailedPrecondition)
	h, idErr := volumeKind.parse(r.GetVolumeId())
	stagingPath, stagingErr := cleanPath("staging path", r.GetStagingTargetPath())
	if r.GetStagingTargetPath() == "" {
		stagingErr = status.Error(codes.FailedPrecondition, "the staging path is missing: stage the volume first")
	}
	if err := cmp.Or(pathErr, accessErr, idErr, stagingErr); err != nil {
		return nil, err
	}
	a.readOnly = a.readOnly || r.GetReadonly()
	return &csi.NodePublishVolumeResponse{}, d.withVolume(ctx, h, func(ctx context.Context, o object, u uses) error {
		if u.Staging == nil || u.Staging.Path != stagingPath {
			return status.Errorf(codes.FailedPrecondition, "volume %s is not staged at %s", h, stagingPath)
		}
		wanted := target{Path: path, Device: u.Staging.Device, Shared: a.shared, Terms: termsOf(a)}
		if err := u.admit(wanted, a); err != nil {
			return err
		}
		device, err := d.stagedDevice(ctx, o, u)
		if err != nil || slices.Contains(u.Targets, wanted) {
			return err
		}
		return d.publish(h, u, device, wanted, a)
	})
}

// admit says why a staged volume cannot be published so, beside its other targets.
func (u uses) admit(wanted target, a access) error {
	if i := slices.IndexFunc(u.Targets, func(t target) bool { return t.Path == wanted.Path }); i >= 0 {
		if u.Targets[i] != wanted || !u.Staging.offers(a) {
			return status.Errorf(codes.AlreadyExists, "the volume is published at %s with another capability or read-only flag", wanted.Path)
		}
		return nil
	}
	switch {
	case wanted.Path == u.Staging.Path || wanted.Path == u.Staging.point():
		return status.Error(codes.InvalidArgument, "the target path is the staging path")
	case !u.Staging.offers(a):
		return status.Error(codes.FailedPrecondition, "the volume is staged with another access type or file system")
	case u.Staging.Terms.ReadOnly && !a.readOnly:
		return status.Error(codes.FailedPrecondition, "the volume is staged read-only")
	}
	for _, other := range u.Targets {
		switch {
		case !other.Shared || !wanted.Shared:
			return status.Errorf(codes.FailedPrecondition, "the volume is published at %s, and only SINGLE_NODE_MULTI_WRITER allows a second path", other.Path)
		case a.block && other.Terms.ReadOnly != a.readOnly:
			return status.Errorf(codes.FailedPrecondition, "the volume is published at %s, and a raw block volume is read-only for all its users or for none", other.Path)
		}
	}
	return nil
}

func (d *Driver) publish(h handle, u uses, device string, t target, a access) error {
	// A mount of the volume itself is one whose record is gone. It is taken as it is.
	mounted, err := d.machine.MountedAt(t.Path)
	if err != nil {
		return err
	}
	if mounted != 0 && mounted != t.Device {
		return status.Errorf(codes.FailedPrecondition, "something else is mounted at %s", t.Path)
	}
	if a.block {
		if err := d.machine.SetReadOnly(device, a.readOnly); err != nil {
			return err
		}
	}
	u.Targets = append(u.Targets, t)
	if err := d.record(h, u); err != nil || mounted != 0 {
		return err
	}
	if err := makePoint(t.Path, a.block); err != nil {
		return err
	}
	if err := d.machine.Bind(u.Staging.point(), t.Path, a.mountOptions()); err != nil {
		return errors.Join(err, removePoint(t.Path))
	}
	return nil
}

// NodeUnpublishVolume needs no server, so that a pod can end while the server is away.
func (d *Driver) NodeUnpublishVolume(ctx context.Context, r *csi.NodeUnpublishVolumeRequest) (*csi.NodeUnpublishVolumeResponse, error) {
	return &csi.NodeUnpublishVolumeResponse{}, d.undoAt(ctx, r.GetVolumeId(), "target path", r.GetTargetPath(), d.unpublish)
}

func (d *Driver) unpublish(ctx context.Context, h handle, path string) error {
	u, err := d.usesOf(h)
	switch {
	case err != nil:
		return err
	case u.Staging != nil && (path == u.Staging.Path || path == u.Staging.point()):
		return status.Error(codes.InvalidArgument, "the target path is the staging path")
	case !d.hasRecord(h):
		if _, err := d.find(ctx, h); isNotFound(err) {
			return err
		}
	}
	free, err := d.unmountOwn(path, func(mounted machine.Number) (bool, error) {
		if slices.ContainsFunc(u.Targets, func(t target) bool { return t.Path == path && t.Device == mounted }) {
			return true, nil
		}
		if _, err := d.find(ctx, h); err != nil {
			return false, err
		}
		return d.shows(ctx, mounted, h)
	})
	if !free {
		return err
	}
	if err := removePoint(path); err != nil {
		return err
	}
	u.Targets = slices.DeleteFunc(u.Targets, func(t target) bool { return t.Path == path })
	return d.record(h, u)
}
