package driver

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"dedupvol/csi/internal/service"
)

func (d *Driver) CreateVolume(ctx context.Context, r *csi.CreateVolumeRequest) (*csi.CreateVolumeResponse, error) {
	if len(r.GetVolumeCapabilities()) == 0 {
		return nil, missing("list of volume capabilities")
	}
	wanted := r.GetCapacityRange()
	least, capabilityErr := leastBytesFor(r.GetVolumeCapabilities(), codes.InvalidArgument)
	sourceKind, sourceID, sourceErr := sourceOf(r.GetVolumeContentSource())
	if err := cmp.Or(checkName(r.GetName()), capabilityErr, sourceErr, checkParameters(r.GetParameters(), r.GetMutableParameters()), checkRange(wanted)); err != nil {
		return nil, err
	}
	misplaced := d.checkPlacement(r.GetAccessibilityRequirements())
	o, err := d.findOrMake(ctx, note{Kind: volumeKind, Name: r.GetName(), Source: sourceID}, func(ctx context.Context) (_ int64, source object, err error) {
		floor := least
		switch {
		case misplaced != nil:
			return 0, source, misplaced
		case sourceID != "":
			source, err = d.findSource(ctx, sourceKind, sourceID)
			floor = max(floor, source.volume.SizeBytes)
		case wanted.GetRequiredBytes() == 0:
			floor = max(floor, usualSize(wanted))
		}
		if errors.Is(err, errOtherPool) { // with this code Kubernetes tries another node
			return 0, source, status.Errorf(codes.ResourceExhausted, "%v; a clone must be on the node of its source", err)
		} else if err != nil {
			return 0, source, err
		}
		size, err := sizeIn(wanted, floor)
		return size, source, err
	})
	switch size := o.volume.SizeBytes; {
	case err != nil:
		return nil, err
	case o.note.Source != sourceID || sourceID != "" && o.sourceKind() != sourceKind:
		return nil, status.Errorf(codes.AlreadyExists, "volume %q exists, and was made from %s", r.GetName(), cmp.Or(o.note.Source, "nothing"))
	case size < max(least, wanted.GetRequiredBytes()) || size > cmp.Or(wanted.GetLimitBytes(), size):
		return nil, status.Errorf(codes.AlreadyExists, "volume %q exists, with %d bytes", r.GetName(), size)
	case misplaced != nil:
		return nil, status.Errorf(codes.AlreadyExists, "volume %q exists, on the node %s", r.GetName(), d.config.NodeID)
	}
	return &csi.CreateVolumeResponse{Volume: d.describeVolume(o)}, nil
}

// sourceOf returns the kind and the ID of a content source. The ID is "" if there is none.
func sourceOf(s *csi.VolumeContentSource) (kind, string, error) {
	switch snapshot, volume := s.GetSnapshot().GetSnapshotId(), s.GetVolume().GetVolumeId(); {
	case snapshot != "":
		return snapshotKind, snapshot, nil
	case volume != "" || s == nil:
		return volumeKind, volume, nil
	}
	return "", "", missing("ID of the content source")
}

// sourceKind is the kind of what o was made from, if it has a source.
func (o object) sourceKind() kind {
	if _, err := snapshotKind.parse(o.note.Source); err == nil {
		return snapshotKind
	}
	return volumeKind
}

func (d *Driver) describeVolume(o object) *csi.Volume {
	v := &csi.Volume{VolumeId: o.handle.String(), CapacityBytes: o.volume.SizeBytes, AccessibleTopology: []*csi.Topology{d.topology()}}
	if source := o.note.Source; o.sourceKind() == snapshotKind {
		v.ContentSource = &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Snapshot{Snapshot: &csi.VolumeContentSource_SnapshotSource{SnapshotId: source}}}
	} else if source != "" {
		v.ContentSource = &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Volume{Volume: &csi.VolumeContentSource_VolumeSource{VolumeId: source}}}
	}
	return v
}

func (d *Driver) DeleteVolume(ctx context.Context, r *csi.DeleteVolumeRequest) (*csi.DeleteVolumeResponse, error) {
	return &csi.DeleteVolumeResponse{}, d.remove(ctx, volumeKind, r.GetVolumeId())
}

func (d *Driver) ControllerGetVolume(ctx context.Context, r *csi.ControllerGetVolumeRequest) (*csi.ControllerGetVolumeResponse, error) {
	o, err := d.lookUp(ctx, volumeKind, r.GetVolumeId())
	if err != nil {
		return nil, err
	}
	return &csi.ControllerGetVolumeResponse{Volume: d.describeVolume(o), Status: &csi.ControllerGetVolumeResponse_VolumeStatus{}}, nil
}

func (d *Driver) ListVolumes(ctx context.Context, r *csi.ListVolumesRequest) (*csi.ListVolumesResponse, error) {
	all, err := d.list(ctx, volumeKind)
	if err != nil {
		return nil, err
	}
	objects, next, err := page(all, r)
	response := &csi.ListVolumesResponse{NextToken: next}
	for _, o := range objects {
		response.Entries = append(response.Entries, &csi.ListVolumesResponse_Entry{Volume: d.describeVolume(o)})
	}
	return response, err
}

func (d *Driver) ValidateVolumeCapabilities(ctx context.Context, r *csi.ValidateVolumeCapabilitiesRequest) (*csi.ValidateVolumeCapabilitiesResponse, error) {
	if len(r.GetVolumeCapabilities()) == 0 {
		return nil, missing("list of volume capabilities")
	}
	least, objection := leastBytesFor(r.GetVolumeCapabilities(), codes.FailedPrecondition)
	if status.Code(objection) == codes.InvalidArgument {
		return nil, objection
	}
	o, err := d.lookUp(ctx, volumeKind, r.GetVolumeId())
	if err != nil {
		return nil, err
	}
	if o.volume.SizeBytes < least {
		objection = fmt.Errorf("the file system needs a volume of %d bytes", least)
	}
	if objection = cmp.Or(objection, checkParameters(r.GetParameters(), r.GetMutableParameters())); objection != nil {
		return &csi.ValidateVolumeCapabilitiesResponse{Message: status.Convert(objection).Message()}, nil
	}
	return &csi.ValidateVolumeCapabilitiesResponse{Confirmed: &csi.ValidateVolumeCapabilitiesResponse_Confirmed{
		VolumeContext: r.GetVolumeContext(), VolumeCapabilities: r.GetVolumeCapabilities(), Parameters: r.GetParameters(), MutableParameters: r.GetMutableParameters(),
	}}, nil
}

// GetCapacity reports the pool's free space. Volumes are thin, so one of any size fits. But once the
// pool is nearly full it invites only those that would fit whole, so that claims go to other nodes.
func (d *Driver) GetCapacity(ctx context.Context, r *csi.GetCapacityRequest) (*csi.GetCapacityResponse, error) {
	if err := checkParameters(r.GetParameters()); err != nil {
		return nil, err
	}
	nothing := &csi.GetCapacityResponse{MaximumVolumeSize: wrapperspb.Int64(0)}
	if t := r.GetAccessibleTopology(); len(t.GetSegments()) > 0 && !d.isHere(t) {
		return nothing, nil
	}
	least := int64(leastBlockBytes)
	for _, c := range r.GetVolumeCapabilities() {
		// The provisioner asks with a capability that has no access mode, which rules nothing out.
		a, err := accessOf(c, codes.FailedPrecondition)
		if status.Code(err) == codes.FailedPrecondition {
			return nothing, nil
		}
		least = max(least, a.leastBytes())
	}
	c, err := d.pool.Condition(ctx)
	if err != nil || c.ReadOnly {
		return nothing, err
	}
	largest := int64(service.MaxVolumeBytes)
	if isNearlyFull(c) {
		largest = c.AvailableBytes()
	}
	return &csi.GetCapacityResponse{
		AvailableCapacity: c.AvailableBytes(), MaximumVolumeSize: wrapperspb.Int64(largest), MinimumVolumeSize: wrapperspb.Int64(least),
	}, nil
}

// isNearlyFull is true from where `dedupvol status` would warn if the pool kept no deletions.
func isNearlyFull(c service.Condition) bool { return c.AvailableBytes() <= c.CapacityBytes/10 }
