package stores

import (
	"errors"
	"syscall"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/device"
)

// ErrClosed is what a closed pool answers.
var ErrClosed = errors.New("the pool is closed")

// Writable returns why nothing can be changed, or nil.
func (s *Stores) Writable() error {
	cause := s.Media.Err()
	if cause == nil || errors.Is(cause, ErrClosed) || s.ReadOnlyByChoice() {
		return cause
	}
	advice := "mend the cause, then restart"
	if errors.Is(cause, syscall.ENOSPC) {
		advice = "if the file system under a device file is full, free space there; then restart"
	}
	err := fault.Newf(fault.ErrReadOnly, "the pool is read-only after a failure: %w; what was flushed is safe; %s", cause, advice)
	s.failureLogged.Do(func() { s.Logger.Error("the pool has gone read-only", "cause", cause, "advice", advice) })
	return err
}

// Owned returns an error once another process has taken the pool over.
func (s *Stores) Owned() error {
	if s.Options.Owned == nil {
		return nil
	}
	err := s.Options.Owned()
	if errors.Is(err, device.ErrInUse) {
		s.Media.Fail(err)
	}
	return err
}

// A pool that writes anything while a device is missing must first record that the device
// is out, which makes the device stale. And any write upgrades a pool of an older format, which
// its own release then refuses. An opening that only wants to look therefore writes nothing at
// all in those cases: it replays the journal in memory, and stores no figures.

var errInspecting = fault.Newf(fault.ErrReadOnly, "the pool was opened only to be read")

// inspection says whether an opening holds its writes back.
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
func (s *Stores) Inspecting() bool { return s.inspection != notInspecting }

// HoldsAllInTables reports whether the pool is being inspected, and needs no checkpoint to
// answer a query.
func (s *Stores) HoldsAllInTables() bool { return s.inspection == inspectingCheckpoint }

// Replayed is called once the journal has been replayed.
func (s *Stores) Replayed() {
	if s.Inspecting() && s.Accounts.Pending() > 0 {
		s.inspection = inspectingJournal
	}
	s.VoidReturning() // the journal may have named more segments of the devices that are back
}

// CanCount reports whether the Backlog is up to date, or can be brought up to date.
func (s *Stores) CanCount() bool { return s.Media.Err() == nil || s.inspection == inspectingCheckpoint }

// ReadOnlyByChoice reports whether the pool refuses writes because of how it was opened.
func (s *Stores) ReadOnlyByChoice() bool { return s.Options.Degraded || s.Inspecting() }
