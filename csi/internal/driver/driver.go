// Package driver is the CSI plugin: the Identity, Controller and Node services of one node's pool.
//
// It may be killed at any point, and the next driver carries on when the call is repeated or undone:
//   - A volume is the driver's only if it has the driver's note, which the pool stores in the
//     same step that makes the volume, or which the operator has given it by Adopt. No other
//     volume is changed, attached or listed.
//   - A CSI snapshot is a read-only clone, so it depends on nothing. Making or deleting a volume
//     or a snapshot is one step of the pool.
//   - A device is formatted only if it can be read, and either the pool has no data for it or its
//     note says that an earlier formatting did not end.
//   - The kernel's mount table says what is staged and published. See uses.
//   - The server attaches devices on the host, so no I/O depends on the driver.
package driver

import (
	"context"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"dedupvol/csi/internal/machine"
	"dedupvol/csi/internal/service"
)

// Name is the driver's name, which a StorageClass gives as its provisioner.
const Name = "csi.dedupvol.local"

// Pool is the node's dedupvol server. service.Client describes the methods.
type Pool interface {
	Find(ctx context.Context, name string) (service.Findings, error)
	List(ctx context.Context) (service.Findings, error)
	Make(ctx context.Context, r service.Recipe) (service.Volume, error)
	ReplaceNote(ctx context.Context, v service.Volume, note string) error
	Resize(ctx context.Context, v service.Volume, sizeBytes int64) error
	Delete(ctx context.Context, v service.Volume) error
	Attach(ctx context.Context, name string) (service.Attachment, error)
	Detach(ctx context.Context, name string) error
	Attachments(ctx context.Context, name string) ([]service.Attachment, error)
	Condition(ctx context.Context) (service.Condition, error)
}

// Machine is the node's kernel and tools. machine.Linux describes the methods.
type Machine interface {
	MountedAt(path string) (machine.Number, error)
	Mount(device, path string, kind machine.Filesystem, options []string) error
	Bind(source, target string, options []string) error
	Unmount(path string) error

	NumberOf(device string) (machine.Number, error)
	SizeOf(device machine.Number) (int64, error)
	AwaitSize(ctx context.Context, device machine.Number, sizeBytes int64) error
	CheckReadable(device string) error
	SetReadOnly(device string, readOnly bool) error
	Flush(path string) error

	FilesystemOn(device string) (machine.Filesystem, error)
	Format(device string, kind machine.Filesystem) error
	Repair(device string, kind machine.Filesystem) error
	GrowFilesystem(device, path string) error
	Usage(path string) (space, inodes machine.Amounts, err error)
	FilesystemTrouble(device, path string) string
}

// Config describes a driver.
type Config struct {
	NodeID, Version string
	// StateDir is where the driver records its mounts. It must outlast the driver, but not a boot.
	StateDir string
	// NodeExpansionOnly withholds ControllerExpandVolume, for an orchestrator that cannot send
	// it to the volume's node. NodeExpandVolume grows the volume in any case.
	NodeExpansionOnly bool
}

// Driver implements the CSI services.
type Driver struct {
	csi.UnimplementedIdentityServer
	csi.UnimplementedControllerServer
	csi.UnimplementedNodeServer

	config  Config
	pool    Pool
	machine Machine
	turns   turns
}

// New returns a driver. No other may use its state directory at the same time.
func New(config Config, pool Pool, m Machine) *Driver {
	return &Driver{config: config, pool: pool, machine: m, turns: turns{patience: 10 * time.Second, taken: map[poolName]chan struct{}{}}}
}
