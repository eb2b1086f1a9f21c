// Package control carries out the admin operations on a pool. A Client reaches
// the pool's server over the control socket or, if none runs, opens the pool
// and talks to a Service of its own over a socket pair. Both ways run the same
// code, so they give the same results.
package control

import (
	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
)

// Op names an operation that takes a request Q and gives a result R.
type Op[Q, R any] string

// The operations that are a request and a result. Those that stream are methods
// of Client.
const (
	Locate   Op[None, Endpoint]    = "locate"
	Status   Op[None, pool.Status] = "status"
	Describe Op[Export, DiskInfo]  = "describe"

	ListDevices  Op[None, []pool.DeviceInfo]      = "device list"
	AddDevice    Op[NewDevice, pool.DeviceInfo]   = "device add"
	RemoveDevice Op[Device, pool.MigrationStatus] = "device remove"
	ReopenDevice Op[Device, pool.DeviceInfo]      = "device reopen"
	ResizeDevice Op[DeviceSize, ResizedDevice]    = "device resize"
	MapDevice    Op[Device, pool.DeviceMap]       = "device map"
	ListVolumes  Op[None, []pool.VolumeInfo]      = "volume list"
	CreateVolume Op[VolumeSize, pool.VolumeInfo]  = "volume create"
	DeleteVolume Op[Deletion, None]               = "volume delete"
	RenameVolume Op[NewName, pool.VolumeInfo]     = "volume rename"
	ResizeVolume Op[VolumeSize, pool.VolumeInfo]  = "volume resize"

	ListSnapshots  Op[Export, []pool.SnapshotInfo] = "snapshot list"
	CreateSnapshot Op[Export, pool.SnapshotInfo]   = "snapshot create"
	DeleteSnapshot Op[Export, None]                = "snapshot delete"
	Rollback       Op[Export, pool.VolumeInfo]     = "snapshot rollback"
	Clone          Op[NewName, pool.VolumeInfo]    = "snapshot clone"

	PlanMigration   Op[Migration, pool.MigrationStatus] = "migrate plan"
	StartMigration  Op[Migration, pool.MigrationStatus] = "migrate start"
	WaitMigration   Op[None, pool.MigrationStatus]      = "migrate wait"
	MigrationStatus Op[None, pool.MigrationStatus]      = "migrate status"
	CancelMigration Op[None, pool.MigrationStatus]      = "migrate cancel"

	GC     Op[None, pool.GCReport]            = "gc"
	Defrag Op[Volumes, []pool.DefragReport]   = "defrag"
	Check  Op[CheckOptions, pool.CheckReport] = "check"
	Scrub  Op[ScrubOptions, pool.ScrubReport] = "scrub"

	listOwners Op[DeviceRange, None]       = "owners"
	diff       Op[Changes, None]           = "snapshot diff"
	readDisk   Op[Changes, Copied]         = "read"
	importDisk Op[Export, pool.VolumeInfo] = "volume import"
)

// None is an empty request or result.
type None struct{}

// Endpoint says where the pool is served. Without a server it is zero.
type Endpoint struct {
	PID    int
	Socket string
	TLS    bool // the socket demands it
}

// Export is a volume, or with Snapshot set one of its snapshots.
type Export struct {
	Volume   string `json:"volume"`
	Snapshot string `json:"snapshot,omitempty"`
}

// String returns the NBD export name.
func (e Export) String() string {
	if e.Snapshot == "" {
		return e.Volume
	}
	return e.Volume + "@" + e.Snapshot
}

// DiskInfo describes an export under its full name.
type DiskInfo struct {
	Export
	SizeBytes int64
	Clients   int
	Snapshots int
}

// NewName renames a volume, or names the clone of a snapshot.
type NewName struct {
	Export
	Name string `json:"name"`
}

// VolumeSize creates or resizes a volume.
type VolumeSize struct {
	Export
	SizeBytes int64 `json:"size_bytes"`
}

// Deletion deletes a volume, and if Recursive its snapshots.
type Deletion struct {
	Export
	Recursive bool `json:"recursive"`
}

// Volumes lists volumes by name.
type Volumes struct {
	Names []string `json:"volumes"`
}

// Changes selects what differs between Since and Export, or all of Export if
// Since is zero.
type Changes struct {
	Export
	Since Export
}

// Copied counts what Client.Read delivered.
type Copied struct {
	SizeBytes int64 `json:"size_bytes"`
	DataBytes int64 `json:"data_bytes"`
	ZeroBytes int64 `json:"zero_bytes"`
}

// Device names a device of the pool.
type Device struct {
	Name string `json:"device"`
}

// NewDevice adds the device at an absolute path or URI.
type NewDevice struct {
	pooldir.Admission
	Path string `json:"path"`
	Name string `json:"device"`
}

// DeviceSize resizes a device.
type DeviceSize struct {
	Device
	SizeBytes int64 `json:"size_bytes"`
}

// ResizedDevice is a device after a resize, with the draining that it took.
type ResizedDevice struct {
	pool.DeviceInfo
	Migration pool.MigrationStatus `json:"migration"`
}

// DeviceRange is some bytes of a device.
type DeviceRange struct {
	Device
	Range pool.Range
}

// Migration says what to move where.
type Migration pool.Migration

// CheckOptions configures Check.
type CheckOptions struct {
	Repair bool `json:"repair"`
}

// ScrubOptions configures Scrub. A rate of 0 is unlimited.
type ScrubOptions struct {
	RateBytes int64 `json:"rate_bytes"`
}
