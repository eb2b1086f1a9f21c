package rig

import (
	"context"
	"path/filepath"

	"github.com/container-storage-interface/spec/lib/go/csi"
)

// Block stands for raw block access where a file system is named.
const Block = "block"

// Capability returns that of a ReadWriteOnce claim, for a file system or for Block.
func Capability(filesystem string) *csi.VolumeCapability {
	c := &csi.VolumeCapability{
		AccessMode: &csi.VolumeCapability_AccessMode{Mode: csi.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER},
		AccessType: &csi.VolumeCapability_Mount{Mount: &csi.VolumeCapability_MountVolume{FsType: filesystem}},
	}
	if filesystem == Block {
		c.AccessType = &csi.VolumeCapability_Block{Block: &csi.VolumeCapability_BlockVolume{}}
	}
	return c
}

// FromSnapshot returns a content source.
func FromSnapshot(id string) *csi.VolumeContentSource {
	return &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Snapshot{Snapshot: &csi.VolumeContentSource_SnapshotSource{SnapshotId: id}}}
}

// FromVolume returns a content source.
func FromVolume(id string) *csi.VolumeContentSource {
	return &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Volume{Volume: &csi.VolumeContentSource_VolumeSource{VolumeId: id}}}
}

// Claim makes the calls that Kubernetes makes for one volume. A copy with another Pod or
// ReadOnly stands for a second user of the volume.
type Claim struct {
	Client     Client
	Name       string
	SizeBytes  int64
	Capability *csi.VolumeCapability
	Source     *csi.VolumeContentSource
	Dir, Pod   string // give the paths
	ReadOnly   bool
	ID         string // set by Create
}

// StagingPath returns where the volume is staged.
func (c *Claim) StagingPath() string { return filepath.Join(c.Dir, c.Name+"-staging") }

// TargetPath returns where the volume is published.
func (c *Claim) TargetPath() string { return filepath.Join(c.Dir, c.Name+"-pod"+c.Pod) }

// CreateRequest returns what Create sends.
func (c *Claim) CreateRequest() *csi.CreateVolumeRequest {
	return &csi.CreateVolumeRequest{
		Name: c.Name, CapacityRange: &csi.CapacityRange{RequiredBytes: c.SizeBytes},
		VolumeCapabilities: []*csi.VolumeCapability{c.Capability}, VolumeContentSource: c.Source,
	}
}

func (c *Claim) Create(ctx context.Context) error {
	response, err := c.Client.CreateVolume(ctx, c.CreateRequest())
	if err == nil {
		c.ID = response.GetVolume().GetVolumeId()
	}
	return err
}

func (c *Claim) Delete(ctx context.Context) error {
	return ErrorOf(c.Client.DeleteVolume(ctx, &csi.DeleteVolumeRequest{VolumeId: c.ID}))
}

func (c *Claim) Stage(ctx context.Context) error {
	return ErrorOf(c.Client.NodeStageVolume(ctx, &csi.NodeStageVolumeRequest{VolumeId: c.ID, StagingTargetPath: c.StagingPath(), VolumeCapability: c.Capability}))
}

func (c *Claim) Unstage(ctx context.Context) error {
	return ErrorOf(c.Client.NodeUnstageVolume(ctx, &csi.NodeUnstageVolumeRequest{VolumeId: c.ID, StagingTargetPath: c.StagingPath()}))
}

func (c *Claim) Publish(ctx context.Context) error {
	return ErrorOf(c.Client.NodePublishVolume(ctx, &csi.NodePublishVolumeRequest{
		VolumeId: c.ID, StagingTargetPath: c.StagingPath(), TargetPath: c.TargetPath(), VolumeCapability: c.Capability, Readonly: c.ReadOnly,
	}))
}

func (c *Claim) Unpublish(ctx context.Context) error {
	return ErrorOf(c.Client.NodeUnpublishVolume(ctx, &csi.NodeUnpublishVolumeRequest{VolumeId: c.ID, TargetPath: c.TargetPath()}))
}

// Grow grows the published volume to SizeBytes, by the node's call alone.
func (c *Claim) Grow(ctx context.Context) error {
	return ErrorOf(c.Client.NodeExpandVolume(ctx, &csi.NodeExpandVolumeRequest{
		VolumeId: c.ID, VolumePath: c.TargetPath(), CapacityRange: &csi.CapacityRange{RequiredBytes: c.SizeBytes},
	}))
}

// Snapshot takes a snapshot, and returns its ID.
func (c *Claim) Snapshot(ctx context.Context, name string) (string, error) {
	response, err := c.Client.CreateSnapshot(ctx, &csi.CreateSnapshotRequest{Name: name, SourceVolumeId: c.ID})
	return response.GetSnapshot().GetSnapshotId(), err
}

// Space returns the statistics of the published volume's bytes.
func (c *Claim) Space(ctx context.Context) (*csi.VolumeUsage, error) {
	response, err := c.Client.NodeGetVolumeStats(ctx, &csi.NodeGetVolumeStatsRequest{VolumeId: c.ID, VolumePath: c.TargetPath()})
	if err != nil {
		return nil, err
	}
	return response.GetUsage()[0], nil
}

// Troubles returns the reasons that the node gives for the volume's ill health.
func (c *Claim) Troubles(ctx context.Context) (reasons []string, err error) {
	response, err := c.Client.NodeGetVolumeHealth(ctx, &csi.NodeGetVolumeHealthRequest{VolumeId: c.ID})
	for _, entry := range response.GetVolumeHealth().GetHealthStatuses() {
		reasons = append(reasons, entry.GetReason())
	}
	return reasons, err
}

// ErrorOf drops a result.
func ErrorOf[T any](_ T, err error) error { return err }
