package driver

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"dedupvol/csi/internal/machine"
	"dedupvol/csi/internal/service"
)

const (
	blockBytes   = 4 << 10
	defaultBytes = 1 << 30
	// These are the least that the driver makes: a device, an ext4 with a journal, and what mkfs.xfs takes.
	leastBlockBytes = 1 << 20
	leastExt4Bytes  = 16 << 20
	leastXFSBytes   = 300 << 20
)

// access is a volume capability that the driver supports.
type access struct {
	block bool
	// filesystem is "" for whichever the volume has, and ext4 if it has none.
	filesystem machine.Filesystem
	options    []string
	readOnly   bool
	shared     bool // it may be published at several paths
}

// accessOf reads a capability. A malformed one is an invalid argument, and one that the driver
// does not support gets the code that the call has for that.
func accessOf(c *csi.VolumeCapability, unsupported codes.Code) (access, error) {
	mode := c.GetAccessMode().GetMode()
	a := access{
		block: c.GetBlock() != nil, filesystem: machine.Filesystem(strings.ToLower(c.GetMount().GetFsType())),
		readOnly: mode == csi.VolumeCapability_AccessMode_SINGLE_NODE_READER_ONLY,
		shared:   mode == csi.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER,
	}
	for _, flag := range c.GetMount().GetMountFlags() {
		a.options = append(a.options, strings.Split(flag, ",")...)
	}
	a.readOnly = a.readOnly || slices.Contains(a.options, "ro")
	switch {
	case c == nil:
		return a, missing("volume capability")
	case c.GetAccessType() == nil:
		return a, missing("capability's access type")
	case mode == csi.VolumeCapability_AccessMode_UNKNOWN:
		return a, missing("capability's access mode")
	case !strings.HasPrefix(mode.String(), "SINGLE_NODE_"):
		return a, status.Errorf(unsupported, "the access mode %v is not supported: a volume is on one node", mode)
	case a.filesystem != "" && !isSupported(a.filesystem):
		return a, status.Errorf(unsupported, "the file system %q is not supported: use ext4 or xfs", a.filesystem)
	}
	// With these, mount would do something else than mount the device.
	for _, option := range []string{"bind", "rbind", "move", "remount", "loop"} {
		if slices.Contains(a.options, option) {
			return a, status.Errorf(unsupported, "the mount option %s is not supported", option)
		}
	}
	return a, nil
}

func isSupported(f machine.Filesystem) bool { return f == machine.Ext4 || f == machine.XFS }

// mountOptions returns the orchestrator's options, with ro last if the access is read-only.
func (a access) mountOptions() []string {
	if a.readOnly {
		return append(slices.Clone(a.options), "ro")
	}
	return a.options
}

// optionsDigest stands for the options in the driver's records, since they may hold secrets.
func (a access) optionsDigest() string {
	return fmt.Sprintf("%x", sha256.Sum256([]byte(strings.Join(a.options, ","))))
}

func (a access) leastBytes() int64 {
	switch {
	case a.block:
		return leastBlockBytes
	case a.filesystem == machine.XFS:
		return leastXFSBytes
	}
	return leastExt4Bytes
}

// leastBytesFor returns the smallest volume that has all of some capabilities.
func leastBytesFor(capabilities []*csi.VolumeCapability, unsupported codes.Code) (int64, error) {
	least := int64(leastBlockBytes)
	for _, c := range capabilities {
		a, err := accessOf(c, unsupported)
		if err != nil {
			return 0, err
		}
		least = max(least, a.leastBytes())
	}
	return least, nil
}

// checkParameters refuses every parameter but those that Kubernetes adds, so that a
// setting that would have no effect does not pass in silence.
func checkParameters(sets ...map[string]string) error {
	for _, parameters := range sets {
		for _, key := range slices.Sorted(maps.Keys(parameters)) {
			if !strings.HasPrefix(key, "csi.storage.k8s.io/") {
				return status.Errorf(codes.InvalidArgument, "the parameter %q is unknown: the driver has none of its own, and csi.storage.k8s.io/fstype sets the file system", key)
			}
		}
	}
	return nil
}

func checkRange(r *csi.CapacityRange) error {
	switch required, limit := r.GetRequiredBytes(), r.GetLimitBytes(); {
	case required < 0 || limit < 0:
		return status.Error(codes.InvalidArgument, "a capacity cannot be negative")
	case limit > 0 && required > limit:
		return status.Errorf(codes.InvalidArgument, "the required %d bytes are more than the limit of %d", required, limit)
	case required > service.MaxVolumeBytes:
		return status.Errorf(codes.OutOfRange, "%d bytes are more than the largest volume, of 1 PiB", required)
	}
	return nil
}

// sizeIn returns the smallest size in a checked range that is whole blocks, and at least least.
func sizeIn(r *csi.CapacityRange, least int64) (int64, error) {
	size := (max(r.GetRequiredBytes(), least) + blockBytes - 1) / blockBytes * blockBytes
	if limit := r.GetLimitBytes(); limit > 0 && size > limit {
		return 0, status.Errorf(codes.OutOfRange, "the limit is %d bytes, but this volume needs %d: whole blocks of 4 KiB, "+
			"and no less than its source or its file system takes", limit, size)
	}
	return size, nil
}

// usualSize is that of an empty volume of which no size is required.
func usualSize(r *csi.CapacityRange) int64 {
	return min(defaultBytes, cmp.Or(r.GetLimitBytes(), defaultBytes)/blockBytes*blockBytes)
}
