package driver

import (
	"cmp"
	"context"
	"slices"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"
)

func (d *Driver) CreateSnapshot(ctx context.Context, r *csi.CreateSnapshotRequest) (*csi.CreateSnapshotResponse, error) {
	sourceID := r.GetSourceVolumeId()
	if sourceID == "" {
		return nil, missing("source volume ID")
	}
	if err := cmp.Or(checkName(r.GetName()), checkParameters(r.GetParameters())); err != nil {
		return nil, err
	}
	o, err := d.findOrMake(ctx, note{Kind: snapshotKind, Name: r.GetName(), Source: sourceID}, func(ctx context.Context) (int64, object, error) {
		source, err := d.findSource(ctx, volumeKind, sourceID)
		return source.volume.SizeBytes, source, err
	})
	switch {
	case err != nil:
		return nil, err
	case o.note.Source != sourceID:
		return nil, status.Errorf(codes.AlreadyExists, "snapshot %q exists, and is of the volume %s", r.GetName(), o.note.Source)
	}
	return &csi.CreateSnapshotResponse{Snapshot: describeSnapshot(o)}, nil
}

func describeSnapshot(o object) *csi.Snapshot {
	return &csi.Snapshot{
		SnapshotId: o.handle.String(), SourceVolumeId: o.note.Source, SizeBytes: o.volume.SizeBytes,
		CreationTime: timestamppb.New(o.volume.Created), ReadyToUse: true,
	}
}

func (d *Driver) DeleteSnapshot(ctx context.Context, r *csi.DeleteSnapshotRequest) (*csi.DeleteSnapshotResponse, error) {
	return &csi.DeleteSnapshotResponse{}, d.remove(ctx, snapshotKind, r.GetSnapshotId())
}

func (d *Driver) GetSnapshot(ctx context.Context, r *csi.GetSnapshotRequest) (*csi.GetSnapshotResponse, error) {
	o, err := d.lookUp(ctx, snapshotKind, r.GetSnapshotId())
	if err != nil {
		return nil, err
	}
	return &csi.GetSnapshotResponse{Snapshot: describeSnapshot(o)}, nil
}

func (d *Driver) ListSnapshots(ctx context.Context, r *csi.ListSnapshotsRequest) (*csi.ListSnapshotsResponse, error) {
	all, err := d.snapshotsWithID(ctx, r.GetSnapshotId())
	if err != nil {
		return nil, err
	}
	if source := r.GetSourceVolumeId(); source != "" {
		all = slices.DeleteFunc(all, func(o object) bool { return o.note.Source != source })
	}
	objects, next, err := page(all, r)
	response := &csi.ListSnapshotsResponse{NextToken: next}
	for _, o := range objects {
		response.Entries = append(response.Entries, &csi.ListSnapshotsResponse_Entry{Snapshot: describeSnapshot(o)})
	}
	return response, err
}

// snapshotsWithID returns one snapshot or none, or for "" all.
func (d *Driver) snapshotsWithID(ctx context.Context, id string) ([]object, error) {
	if id == "" {
		return d.list(ctx, snapshotKind)
	}
	o, err := d.lookUp(ctx, snapshotKind, id)
	if codeOf(err) == codes.NotFound {
		return nil, nil
	}
	return []object{o}, err
}
