package core

import (
	"context"
	"slices"
	"strings"
	"syscall"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/block"
)

// PrefixQuota bounds what the volumes whose names have a prefix hold together: their charges,
// and what their clones have inherited and none of them is charged for. Without the latter, a
// writer could shed its charge by cloning a snapshot and deleting it. It is for one goroutine.
type PrefixQuota struct {
	Prefix string
	Bytes  int64

	volumes []*catalog.Volume
	// orphans is as of so many deletions in the pool, if counted is set.
	orphans   int64
	deletions uint64
	counted   bool
}

// KeepWithin makes d refuse the writes that would exceed q. Each call looks anew which volumes
// there are, and what has been deleted. It must not overlap with a write to d.
func (d *Disk) KeepWithin(ctx context.Context, q *PrefixQuota) (err error) {
	c, has := d.core, func(v *catalog.Volume) bool { return strings.HasPrefix(v.Name, q.Prefix) }
	settled := true
	c.WithCatalog(func(k *catalog.Catalog) {
		q.volumes = slices.DeleteFunc(k.Volumes(false), func(v *catalog.Volume) bool { return !has(v) })
		settled = !slices.ContainsFunc(q.volumes, func(v *catalog.Volume) bool { return !v.Charge.Settled() })
	})
	if d.prefixQuota = q; !settled {
		if err := c.SettleCharges(ctx); err != nil {
			return err
		}
	}
	if deletions := c.stores.Accounts.History().Deletions; !q.counted || deletions != q.deletions {
		q.orphans, err = c.countOrphans(ctx, has)
		q.deletions, q.counted = deletions, err == nil
	}
	return err
}

// room returns how many more blocks may be charged. It may be negative.
func (q *PrefixQuota) room() int64 {
	room := q.Bytes/block.Size - q.orphans
	for _, v := range q.volumes {
		room -= v.Charge.Blocks()
	}
	return room
}

func (q *PrefixQuota) refusal() error {
	return fault.Newf(syscall.ENOSPC, "the destination's quota of %v is used up; delete snapshots there, or raise the --quota of `dedupvol remote`", fault.Size(q.Bytes))
}
