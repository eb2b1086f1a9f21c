package core

import (
	"cmp"
	"context"
	"iter"

	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/reading"
	"dedupvol/internal/store/block"
)

// differingBlocks is about how many blocks Differing yields at a time. More would save reads of
// summaries when a volume is scattered, and cost 64 bytes each.
const differingBlocks = 16 << 10

// ChangedOrMapped is Changed from an offset to d's end. A nil base stands for zeroes.
func (d *Disk) ChangedOrMapped(base *Disk, off int64) iter.Seq2[Extent, error] {
	if base == nil {
		return d.Mapped(off, d.size.Load()-off)
	}
	return d.Changed(base, off, d.size.Load()-off)
}

// Differing yields in order the blocks in which a snapshot may differ from a base, which may be
// nil for zeroes. They come some at a time, in one slice that it reuses, for d's Describer.
func (d *Disk) Differing(base *Disk) iter.Seq2[[]reading.Block, error] {
	var since blockmap.Ancestry
	overhang := false
	if base != nil {
		since = base.ancestry
		_, overhang = base.currentSize()
	}
	if increment, is := blockmap.IncrementOver(since, d.ancestry); is && !overhang {
		return d.written(increment, base != nil)
	}
	return func(yield func([]reading.Block, error) bool) {
		var blocks []reading.Block
		for e, err := range d.ChangedOrMapped(base, 0) {
			if err != nil {
				yield(nil, err)
				return
			}
			for at := block.Offset(e.Offset / block.Size); at.Bytes() < e.Offset+e.Length; at++ {
				if blocks = append(blocks, reading.Block{Offset: at}); len(blocks) == differingBlocks {
					if !yield(blocks, nil) {
						return
					}
					blocks = blocks[:0]
				}
			}
		}
		yield(blocks, nil)
	}
}

// written is Differing for an increment, whose entries also say where the blocks are stored.
func (d *Disk) written(increment blockmap.Increment, withHoles bool) iter.Seq2[[]reading.Block, error] {
	return func(yield func([]reading.Block, error) bool) {
		var blocks []reading.Block
		m, size := d.core.stores.Map, d.size.Load()
		for page := blockmap.Page(0); page.First().Bytes() < size; {
			era := m.Era()
			entries, end, err := m.Written(increment, page, differingBlocks)
			page, blocks = end, blocks[:0]
			for _, e := range entries {
				if e.Offset.Bytes() < size && (withHoles || !e.Ref.IsHole()) {
					blocks = append(blocks, reading.Block{Offset: e.Offset, Ref: e.Ref, Era: era})
				}
			}
			if err = cmp.Or(err, d.scanning.Err()); !yield(blocks, err) || err != nil {
				return
			}
		}
	}
}

// CountDiverged returns about how many blocks each pair of versions differs in.
func (c *Core) CountDiverged(ctx context.Context, pairs [][2]blockmap.Ancestry) ([]int64, error) {
	return c.stores.Map.CountDiverged(ctx, pairs)
}
