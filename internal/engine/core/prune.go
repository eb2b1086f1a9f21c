package core

import (
	"context"
	"errors"
	"slices"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/fault"
)

// SeenSnapshot names a snapshot. If ID is set, it is meant only while it has that ID.
type SeenSnapshot struct{ Volume, Name, ID string }

// IsRefusal reports whether a change failed only because of the volume or snapshot that it
// named, so that changes to others may still succeed.
func IsRefusal(err error) bool {
	return errors.Is(err, fault.ErrNotFound) || errors.Is(err, fault.ErrBusy) || errors.Is(err, fault.ErrInvalid)
}

// DeleteSnapshots deletes snapshots in order, and syncs once at the end. It takes the locks
// anew for each, so that clients carry on in between. It returns an outcome for each that it
// came to: nil, or a refusal. Any other failure ends it.
func (c *Core) DeleteSnapshots(ctx context.Context, doomed []SeenSnapshot) (outcomes []error, err error) {
	for _, s := range doomed {
		op := catalog.Op{Kind: catalog.DeleteSnapshot, Volume: s.Volume, Snapshot: s.Name}
		outcome := ctx.Err()
		if outcome == nil {
			outcome = c.changeUnsynced(func() ([]catalog.Op, error) { return []catalog.Op{op}, c.checkSeen(op, []Seen{{ID: s.ID}}) }, nil)
		}
		if outcome != nil && !IsRefusal(outcome) {
			err = outcome
			break
		}
		outcomes = append(outcomes, outcome)
	}
	if slices.Contains(outcomes, nil) {
		if err := c.sync(); err != nil {
			return nil, err // none of the deletions is sure to last
		}
	}
	return outcomes, err
}
