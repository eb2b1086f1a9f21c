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

// VerifiedDuplicates is in use while the pool reads a block before it shares it. A build
// that ignored that setting would silently drop the protection.
const VerifiedDuplicates Feature = "verify-duplicates"

// Known reports whether this build has the feature.
func (f Feature) Known() bool { return slices.Contains([]Feature{VerifiedDuplicates}, f) }
