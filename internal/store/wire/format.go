package wire

import "slices"

// Format is a version of the on-disk format.
type Format uint32

// The formats that this build reads. It writes only the latest. From format 3 on, a
// change needs no new version: it adds a tagged field, and perhaps a Feature.
const (
	Format1 Format = iota + 1
	Format2
	Format3
	Latest = Format3
)

// Feature names something that a pool may use, and that a build must understand to open
// that pool. It is stored by name, so that an older build can say what it lacks.
type Feature string

// The features, each with what a build would do wrong if it ignored it.
const (
	VerifiedDuplicates Feature = "verify-duplicates"  // drop the protection without a word
	Replicas           Feature = "replicas"           // let clients see and write half a snapshot
	AccessRules        Feature = "access-rules"       // let every client open every volume
	RestrictedVolumes  Feature = "restricted-volumes" // let clients write a read-only volume, or pass its limits
	DeviceClasses      Feature = "device-classes"     // hand out the space that holds copies of summaries
	KeptDeletions      Feature = "kept-deletions"     // serve deleted volumes, and delete others for good
	MinLZBlocks        Feature = "minlz"              // take sound blocks for damaged ones
	SegmentDeltas      Feature = "segment-deltas"     // overwrite segments that it takes for free
	Encryption         Feature = "encryption"         // take the whole pool for damaged
	ManagedVolumes     Feature = "managed-volumes"    // take a clone of a head, or a note, in the journal for damage
)

// Known reports whether this build has the feature.
func (f Feature) Known() bool {
	return slices.Contains([]Feature{Encryption, VerifiedDuplicates, Replicas, DeviceClasses, AccessRules, RestrictedVolumes, KeptDeletions, MinLZBlocks, SegmentDeltas, ManagedVolumes}, f)
}
