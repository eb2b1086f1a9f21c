package check

import (
	"cmp"
	"context"
	"errors"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/engine/stores"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

// RebuildBacklog makes the Backlog anew from the block map.
func (k *Checker) RebuildBacklog(ctx context.Context, tree *snapshot.Tree) error {
	return k.fillBacklog(ctx, k.stores.Backlog, tree)
}

// OwnerQuery returns the core's OwnerQuery, unless a degraded pool has lost metadata
// with a device. The Backlog may have fewer copies than the block map, so the owners are
// then derived from the map, in memory.
func (k *Checker) OwnerQuery(ctx context.Context) (*space.OwnerQuery, error) {
	c, s := k.core, k.stores
	if s.Options.Degraded && s.Blobs.BytesBelow(1, func(id allocator.DeviceID) bool { return s.Media.State(id) != media.Absent }) > 0 {
		fill := func(b *backlog.Backlog, tree *snapshot.Tree) error { return k.fillBacklog(ctx, b, tree) }
		if q, err := c.DerivedOwnerQuery(fill); err == nil || ctx.Err() != nil {
			return q, err
		}
	}
	return c.OwnerQuery()
}

// fillBacklog replaces the content of b with the records that the block map implies.
func (k *Checker) fillBacklog(ctx context.Context, b *backlog.Backlog, tree *snapshot.Tree) error {
	entries, rewrite := k.stores.MapTable.View(), b.NewRewrite()
	defer entries.Release()
	defer rewrite.Abandon()
	rewrite.Replace()
	for record, err := range transposed(entries, tree) {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		rewrite.Put(record)
	}
	return rewrite.Apply()
}

// rebuildMap makes the block map anew from the Backlog, in two passes. The first writes
// a hole wherever a reference ended. The second writes the references, which replace
// those holes wherever one reference began as another ended.
func (k *Checker) rebuildMap(ctx context.Context, tree *snapshot.Tree) error {
	view, batch := k.stores.Backlog.View(tree), k.stores.MapTable.NewBatch()
	defer view.Close()
	defer batch.Abandon()
	batch.Replace()
	everywhere := allocator.Extent{End: ^allocator.Address(0)}
	for r, err := range view.Records(everywhere) {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		if r.To != snapshot.Forever {
			batch.Put(blockmap.Entry{Line: r.Line, Offset: r.Offset, From: r.To}.Record())
		}
	}
	if err := batch.Barrier(); err != nil {
		return err
	}
	sums := checksummer{stores: k.stores}
	for r, err := range view.Records(everywhere) {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		if r.From != 0 {
			batch.Put(blockmap.Entry{Line: r.Line, Offset: r.Offset, From: r.From, Ref: sums.ref(r.Reference)}.Record())
		}
		if errors.Is(sums.err, device.ErrUnreachable) {
			return sums.err
		}
	}
	defer k.stores.Map.DropCache()
	return batch.Apply()
}

// checksummer finds the checksums of blocks that come in address order.
type checksummer struct {
	stores  *stores.Stores
	segment allocator.Extent
	summary []segment.Location
	last    block.Ref
	err     error // of the last reads
	hasher  block.Hasher
	stored  [block.MaxStoredBytes]byte
	plain   [block.Size]byte
}

// ref returns the map's entry for a block, with a checksum computed from its content. If
// the content does not match the fingerprint in the summary, the block is listed as bad
// and gets a wrong checksum on purpose, so that reading it fails.
func (c *checksummer) ref(r backlog.Reference) block.Ref {
	if r.Address == c.last.Address {
		return c.last
	}
	if !c.segment.Contains(r.Address) {
		c.segment = c.stores.Segments.Extent(r.Address)
		c.summary, c.err = c.stores.Log.Summary(c.segment.Start) // a damaged page proves nothing
	}
	log, stored, want := c.stores.Log, c.stored[:r.Length], segment.FingerprintAt(c.summary, r.Address)
	proved := log.ReadAt(stored, r.Address) == nil && log.Codec.Decode(c.plain[:], stored) == nil && c.hasher.Fingerprint(c.plain[:]) == want
	if !proved {
		_, err := log.Recover(c.plain[:], r.Address, r.Length, want.Check)
		if proved, c.err = err == nil, errors.Join(c.err, err); errors.Is(c.err, device.ErrUnreachable) {
			return block.Ref{}
		}
	}
	if c.last = (block.Ref{Address: r.Address, Sum: log.Codec.Sum(c.plain[:], nil), Length: r.Length}); !proved {
		c.last.Sum = ^c.last.Sum
		c.stores.Bad.Add(r.Address, wire.ErrDamaged)
	}
	return c.last
}

// RebuildIndex makes the index anew from the summaries. Of a Vacated segment it lists
// only the live blocks, since the others may have been copied elsewhere.
func (k *Checker) RebuildIndex(ctx context.Context, tree *snapshot.Tree) error {
	view, rewrite := k.stores.Backlog.View(tree), k.stores.Index.NewRewrite()
	defer view.Close()
	defer rewrite.Abandon()
	rewrite.Replace()
	for at, info := range k.stores.Segments.All() {
		if err := ctx.Err(); err != nil {
			return err
		}
		if info.State == segment.Fresh {
			continue
		}
		live := map[allocator.Address]bool{}
		if info.Flags&segment.Vacated != 0 {
			for b, err := range view.Blocks(k.stores.Segments.Extent(at)) {
				if err != nil {
					return err
				}
				live[b.Address] = b.Live
			}
		}
		summary, _ := k.stores.Log.Summary(at) // a damaged page costs only its own entries
		for n := range summary {
			if info.Flags&segment.Vacated == 0 || live[summary[n].Address] {
				rewrite.Insert(&summary[n])
			}
		}
	}
	return rewrite.Apply()
}
