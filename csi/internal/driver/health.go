package driver

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"dedupvol/csi/internal/machine"
	"dedupvol/csi/internal/service"
)

type (
	healthEntry   = csi.VolumeHealth_VolumeHealthEntry
	storageHealth = csi.NodeGetStorageHealthResponse_StorageBackendHealth
)

func degraded(reason, message string) *healthEntry {
	return &healthEntry{Status: csi.VolumeHealthErrorType_DEGRADED, Reason: reason, Message: message}
}

func inaccessible(reason, message string) *healthEntry {
	return &healthEntry{Status: csi.VolumeHealthErrorType_INACCESSIBLE, Reason: reason, Message: message}
}

// outage describes an error that means that the pool is not served, and returns nil for any other.
func outage(err error) *healthEntry {
	switch service.CodeOf(err) {
	case service.NotServed:
		return inaccessible("ServerAway", err.Error())
	case service.Locked:
		return inaccessible("PoolLocked", err.Error())
	}
	return nil
}

// poolTroubles returns those of the pool's that touch every volume. They do not quote its warnings,
// which may name other users' volumes.
func poolTroubles(c service.Condition) (troubles []*healthEntry) {
	if c.ReadOnly {
		troubles = append(troubles, degraded("PoolReadOnly", "the node's pool takes no writes"))
	}
	if isNearlyFull(c) {
		troubles = append(troubles, degraded("PoolNearlyFull", fmt.Sprintf("the node's pool has %d bytes left for all its volumes", c.AvailableBytes())))
	}
	if c.UnderprotectedBytes > 0 {
		troubles = append(troubles, degraded("PoolUnderprotected", "some data in the node's pool has less redundancy than it should"))
	}
	if c.BadBlocks > 0 {
		troubles = append(troubles, degraded("PoolHasBadBlocks", fmt.Sprintf("%d block(s) of the node's pool cannot be read; `dedupvol scrub` says whose they are", c.BadBlocks)))
	}
	return troubles
}

// troubles returns those of a volume that the pool knows of.
func (o object) troubles(c service.Condition) []*healthEntry {
	troubles := poolTroubles(c)
	if v := o.volume; v.QuotaBytes > 0 && v.ChargedBytes+blockBytes > v.QuotaBytes {
		troubles = append(troubles, degraded("QuotaReached", fmt.Sprintf("the volume has reached its quota of %d bytes in the node's pool, so writes that add to it fail", v.QuotaBytes)))
	}
	return troubles
}

func (d *Driver) ControllerGetVolumeHealth(ctx context.Context, r *csi.ControllerGetVolumeHealthRequest) (*csi.ControllerGetVolumeHealthResponse, error) {
	health, err := d.volumeHealth(ctx, r.GetVolumeId(), func(object) ([]*healthEntry, error) { return nil, nil })
	return &csi.ControllerGetVolumeHealthResponse{VolumeHealth: health}, err
}

func (d *Driver) NodeGetVolumeHealth(ctx context.Context, r *csi.NodeGetVolumeHealthRequest) (*csi.NodeGetVolumeHealthResponse, error) {
	health, err := d.volumeHealth(ctx, r.GetVolumeId(), func(o object) ([]*healthEntry, error) { return d.mountTroubles(ctx, o) })
	return &csi.NodeGetVolumeHealthResponse{VolumeHealth: health}, err
}

// volumeHealth returns the troubles that the pool knows of, and those that more finds with the volume.
func (d *Driver) volumeHealth(ctx context.Context, id string, more func(object) ([]*healthEntry, error)) (*csi.VolumeHealth, error) {
	o, err := d.lookUp(ctx, volumeKind, id)
	var condition service.Condition
	var troubles []*healthEntry
	if err == nil {
		condition, err = d.pool.Condition(ctx)
	}
	if err == nil {
		troubles, err = more(o)
	}
	if entry := outage(err); entry != nil {
		return &csi.VolumeHealth{VolumeId: id, HealthStatuses: []*healthEntry{entry}}, nil
	}
	return &csi.VolumeHealth{VolumeId: id, HealthStatuses: append(troubles, o.troubles(condition)...)}, err
}

// mountTroubles returns those of a staged volume's device and file system.
func (d *Driver) mountTroubles(ctx context.Context, o object) ([]*healthEntry, error) {
	u, err := d.usesOf(o.handle)
	if err != nil || u.Staging == nil {
		return nil, err
	}
	device, err := d.stagedDevice(ctx, o, u)
	if errors.Is(err, errDeviceLost) {
		return []*healthEntry{inaccessible("DeviceLost", err.Error())}, nil
	}
	if err != nil || u.Staging.Terms.Block {
		return nil, err
	}
	if trouble := d.machine.FilesystemTrouble(device, u.Staging.Path); trouble != "" {
		entry := degraded
		if u.Staging.Filesystem == machine.XFS { // ext4 goes on after an error, at least for reading
			entry = inaccessible
		}
		return []*healthEntry{entry("FilesystemErrors", trouble)}, nil
	}
	return nil, nil
}

// ControllerListVolumeHealth lists the volumes that have a trouble which the pool knows of.
func (d *Driver) ControllerListVolumeHealth(ctx context.Context, r *csi.ControllerListVolumeHealthRequest) (*csi.ControllerListVolumeHealthResponse, error) {
	condition, err := d.pool.Condition(ctx)
	var all []object
	if err == nil {
		all, err = d.list(ctx, volumeKind)
	}
	if err != nil {
		return nil, err
	}
	objects, next, err := page(slices.DeleteFunc(all, func(o object) bool { return len(o.troubles(condition)) == 0 }), r)
	response := &csi.ControllerListVolumeHealthResponse{NextToken: next}
	for _, o := range objects {
		response.Entries = append(response.Entries, &csi.VolumeHealth{VolumeId: o.handle.String(), HealthStatuses: o.troubles(condition)})
	}
	return response, err
}

func (d *Driver) NodeGetStorageHealth(ctx context.Context, _ *csi.NodeGetStorageHealthRequest) (*csi.NodeGetStorageHealthResponse, error) {
	response := &csi.NodeGetStorageHealthResponse{}
	condition, err := d.pool.Condition(ctx)
	switch entry := outage(err); {
	case entry != nil:
		response.BackendHealth = []*storageHealth{{Status: csi.StorageHealthErrorType_STORAGE_UNREACHABLE, Reason: entry.GetReason(), Message: entry.GetMessage()}}
	case err != nil:
		return nil, err
	case len(condition.Warnings) > 0:
		response.BackendHealth = []*storageHealth{{Status: csi.StorageHealthErrorType_STORAGE_DEGRADED, Reason: "PoolWarnings", Message: strings.Join(condition.Warnings, "\n")}}
	}
	return response, nil
}

// NodeGetVolumeStats needs no server.
func (d *Driver) NodeGetVolumeStats(_ context.Context, r *csi.NodeGetVolumeStatsRequest) (*csi.NodeGetVolumeStatsResponse, error) {
	if r.GetVolumePath() == "" {
		return nil, missing("volume path")
	}
	h, err := volumeKind.parse(r.GetVolumeId())
	if err != nil {
		return nil, err
	}
	u, err := d.usesAt(h, r.GetVolumePath())
	if err != nil {
		return nil, err
	}
	usage := func(unit csi.VolumeUsage_Unit, a machine.Amounts) *csi.VolumeUsage {
		return &csi.VolumeUsage{Unit: unit, Total: a.Total, Used: a.Used, Available: a.Available}
	}
	if u.Staging.Terms.Block {
		size, err := d.machine.SizeOf(u.Staging.Device)
		return &csi.NodeGetVolumeStatsResponse{Usage: []*csi.VolumeUsage{usage(csi.VolumeUsage_BYTES, machine.Amounts{Total: size})}}, err
	}
	space, inodes, err := d.machine.Usage(u.Staging.Path)
	return &csi.NodeGetVolumeStatsResponse{Usage: []*csi.VolumeUsage{usage(csi.VolumeUsage_BYTES, space), usage(csi.VolumeUsage_INODES, inodes)}}, err
}
