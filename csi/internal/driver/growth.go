package driver

import (
	"cmp"
	"context"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"dedupvol/csi/internal/service"
)

// growthRequest is what both calls that grow a volume are given.
type growthRequest interface {
	GetVolumeId() string
	GetCapacityRange() *csi.CapacityRange
	GetVolumeCapability() *csi.VolumeCapability
}

func checkGrowth(r growthRequest) (handle, error) {
	var accessErr error
	if c := r.GetVolumeCapability(); c != nil {
		_, accessErr = accessOf(c, codes.InvalidArgument)
	}
	h, idErr := volumeKind.parse(r.GetVolumeId())
	return h, cmp.Or(accessErr, checkRange(r.GetCapacityRange()), idErr)
}

func (d *Driver) ControllerExpandVolume(ctx context.Context, r *csi.ControllerExpandVolumeRequest) (*csi.ControllerExpandVolumeResponse, error) {
	if d.config.NodeExpansionOnly {
		return nil, status.Error(codes.Unimplemented, "with --node-expansion-only, NodeExpandVolume grows a volume")
	}
	if r.GetCapacityRange() == nil {
		return nil, missing("capacity range")
	}
	h, err := checkGrowth(r)
	if err != nil {
		return nil, err
	}
	// A raw block volume needs the node's part too, which waits until the device has grown.
	response := &csi.ControllerExpandVolumeResponse{NodeExpansionRequired: true}
	err = d.withVolume(ctx, h, func(ctx context.Context, o object, _ uses) error {
		err := d.grow(ctx, &o, r.GetCapacityRange())
		response.CapacityBytes = o.volume.SizeBytes
		return err
	})
	return response, err
}

func (d *Driver) NodeExpandVolume(ctx context.Context, r *csi.NodeExpandVolumeRequest) (*csi.NodeExpandVolumeResponse, error) {
	if r.GetVolumePath() == "" {
		return nil, missing("volume path")
	}
	h, err := checkGrowth(r)
	if err != nil {
		return nil, err
	}
	response := &csi.NodeExpandVolumeResponse{}
	err = d.withVolume(ctx, h, func(ctx context.Context, o object, _ uses) error {
		u, err := d.usesAt(h, r.GetVolumePath())
		if err != nil {
			return err
		}
		if terms := u.Staging.Terms; terms.ReadOnly && !terms.Block {
			return status.Errorf(codes.FailedPrecondition, "volume %s is staged read-only, so its file system cannot grow", h)
		}
		if err := d.grow(ctx, &o, r.GetCapacityRange()); err != nil {
			return err
		}
		response.CapacityBytes = o.volume.SizeBytes
		return d.fillVolume(ctx, o, u)
	})
	return response, err
}

// grow gives a volume the required size in the pool. It never shrinks one.
func (d *Driver) grow(ctx context.Context, o *object, wanted *csi.CapacityRange) error {
	if o.volume.SizeBytes >= wanted.GetRequiredBytes() {
		return nil
	}
	size, err := sizeIn(wanted, 0)
	if err != nil {
		return err
	}
	if err := d.pool.Resize(ctx, o.volume, size); service.CodeOf(err) == service.Invalid { // it has just been resized or renamed
		return status.Error(codes.Aborted, err.Error())
	} else if err != nil {
		return err
	}
	o.volume.SizeBytes = size
	return nil
}

// fillVolume has the device of a staged volume, and any writable file system on it, take the volume's whole size.
func (d *Driver) fillVolume(ctx context.Context, o object, u uses) error {
	device, err := d.stagedDevice(ctx, o, u)
	if err != nil {
		return err
	}
	s := u.Staging
	if err := d.machine.AwaitSize(ctx, s.Device, o.volume.SizeBytes); err != nil || s.Terms.Block || s.Terms.ReadOnly {
		return err
	}
	return d.machine.GrowFilesystem(device, s.Path)
}
