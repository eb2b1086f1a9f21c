package image

import (
	"context"
	"errors"
	"log/slog"

	"dedupvol/internal/pool"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/owner"
)

// PoolLabel returns the label that makes the export a device of a pool. One at the
// far end does not count, since a backup that has replaced a device may leave it.
func (o *Remote) PoolLabel() (found pool.Label, isDevice bool) {
	found, err := pool.ReadLabel(device.ForLooking(o.client.ReadAt, min(o.client.Size(), label.AreaBytes)))
	return found, err == nil || errors.As(err, new(label.NewerError))
}

// CheckNoOwner refuses an export that is a device of an open pool, on whatever host.
func (o *Remote) CheckNoOwner(ctx context.Context, logger *slog.Logger) error {
	return owner.New(logger).CheckFree(ctx, []owner.Member{{Path: o.uri, Device: device.ForLooking(o.client.ReadAt, o.client.Size())}})
}
