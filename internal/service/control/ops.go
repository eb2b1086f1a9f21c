// Package control carries out the admin operations on a pool. A Client reaches
// the pool's server over the control socket or, if none runs, opens the pool
// and talks to a Service of its own over a socket pair. Both ways run the same
// code, so they give the same results.
package control

import (
	"dedupvol/internal/pool"
)

// Op names an operation that takes a request Q and gives a result R.
type Op[Q, R any] string

// The operations that look after the pool as a whole.
const (
	PlanMigration   Op[Migration, pool.MigrationStatus] = "migrate plan"
	StartMigration  Op[Migration, pool.MigrationStatus] = "migrate start"
	WaitMigration   Op[None, pool.MigrationStatus]      = "migrate wait"
	MigrationStatus Op[None, pool.MigrationStatus]      = "migrate status"
	CancelMigration Op[None, pool.MigrationStatus]      = "migrate cancel"

	SetPool Op[Settings, pool.Status]          = "pool set"
	GC      Op[GCOptions, pool.GCReport]       = "gc"
	Defrag  Op[Volumes, []pool.DefragReport]   = "defrag"
	Check   Op[CheckOptions, pool.CheckReport] = "check"
	Scrub   Op[ScrubOptions, pool.ScrubReport] = "scrub"
)

// None is an empty request or result.
type None struct{}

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

// NewName renames a volume, or names the clone of a snapshot.
type NewName struct {
	Export
	Name       string `json:"name"`
	QuotaBytes *int64 `json:"quota_bytes,omitempty"` // for a clone
}

// Volumes lists volumes by name.
type Volumes struct {
	Names []string `json:"volumes"`
}

// Device names a device of the pool.
type Device struct {
	Name string `json:"device"`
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

// Settings change a pool. What is zero stays as it is.
type Settings struct {
	Copies           int    `json:"copies"`
	Compression      string `json:"compression"`
	AutoDefrag       *bool  `json:"auto_defrag"`
	AutoRecompress   *bool  `json:"auto_recompress"`
	Multihost        *bool  `json:"multihost"`
	VerifyDuplicates *bool  `json:"verify_duplicates"`
	// KeepDeletedSeconds points at 0 to keep no deletions.
	KeepDeletedSeconds *int64 `json:"keep_deleted_seconds"`
}

// GCOptions configures GC.
type GCOptions struct {
	Recompress bool `json:"recompress"`
}
