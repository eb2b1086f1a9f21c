package pool

import (
	"context"

	"dedupvol/internal/engine/core"
)

// SeenSnapshot names a snapshot as a user saw it.
type SeenSnapshot = core.SeenSnapshot

// DeleteSnapshots deletes many snapshots with one sync. It returns an outcome for each that
// it came to: nil, or an error for which IsRefusal holds.
func (p *Pool) DeleteSnapshots(ctx context.Context, doomed []SeenSnapshot) (outcomes []error, err error) {
	return p.core.DeleteSnapshots(ctx, doomed)
}

// IsRefusal reports whether a change failed only because of the volume or snapshot that it named.
func IsRefusal(err error) bool { return core.IsRefusal(err) }
