package core

import "dedupvol/internal/fault"

// A pool that writes anything while a device is missing must first record that the device
// is out, which makes the device stale. An opening that only wants to look therefore writes
// nothing at all in that case: it replays the journal in memory, and stores no figures.

var errInspecting = fault.Newf(fault.ErrReadOnly, "a device is missing, and the pool was opened only to be read")

// inspection says whether an opening holds its writes back for a missing device's sake.
type inspection uint8

const (
	notInspecting inspection = iota
	// inspectingCheckpoint means that the tables on the devices hold the whole pool.
	inspectingCheckpoint
	// inspectingJournal means that some changes are only in the journal. Queries of the
	// Backlog need a checkpoint then, and fail.
	inspectingJournal
)

// Inspecting reports whether Options.Inspect has made the pool refuse all writes.
func (c *Core) Inspecting() bool { return c.inspection != notInspecting }

// CanCount reports whether the Backlog is up to date, or can be brought up to date.
func (c *Core) CanCount() bool { return c.Media.Err() == nil || c.inspection == inspectingCheckpoint }

// readOnlyByChoice reports whether the pool refuses writes because of how it was opened.
func (c *Core) readOnlyByChoice() bool { return c.options.Degraded || c.Inspecting() }
