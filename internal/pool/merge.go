package pool

import (
	"cmp"
	"context"
	"errors"

	"dedupvol/backlog"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/lsm"
)

// mergeOptions are in the order of tables. They purge by the versions of the
// last checkpoint, since any manifest that names the result will too.
func (p *Pool) mergeOptions() (options [3]lsm.MergeOptions) {
	tree := p.tree.Load()
	for i, reduce := range []lsm.Reducer{blockmap.Reducer(tree), backlog.Reducer(tree), p.index.Reducer()} {
		options[i] = lsm.MergeOptions{
			Reduce: reduce, PartitionRecords: p.reserves.Load().partitionRecords,
			Room: func(bytes int64) bool { return p.media.Err() == nil && bytes <= p.metadataRoom() },
		}
	}
	return options
}

// mergeOnce does the most pressing merge of each table, and reports whether
// it finished any.
func (p *Pool) mergeOnce(ctx context.Context) (merged bool) {
	p.merging.RLock()
	defer p.merging.RUnlock()
	options := p.mergeOptions()
	for i, table := range p.tables() {
		switch due, err := table.Merge(ctx, options[i]); {
		case due && err == nil:
			merged = true
			p.counters.merges.Add(1)
		case errors.Is(err, lsm.ErrNoRoom):
			p.work.clean.raise()
		case err != nil && ctx.Err() == nil:
			p.warnRarely("a merge failed", err)
		}
	}
	return merged
}

// mergeAll merges until nothing is due that can be done.
func (p *Pool) mergeAll(ctx context.Context) {
	for ctx.Err() == nil && p.mergeOnce(ctx) {
		p.interleave()
	}
}

// compact merges whole the partitions that have a run that wanted accepts, or all.
func (p *Pool) compact(ctx context.Context, wanted func(*blob.Blob) bool) (err error) {
	for i, table := range p.tables() {
		for from := new(lsm.Key); from != nil && ctx.Err() == nil; {
			var partErr error
			from, partErr = p.compactPartition(ctx, i, table, *from, wanted)
			err = cmp.Or(err, partErr)
		}
	}
	return cmp.Or(ctx.Err(), err)
}

func (p *Pool) compactPartition(ctx context.Context, i int, table *lsm.Table, from lsm.Key, wanted func(*blob.Blob) bool) (next *lsm.Key, err error) {
	attempt := func() {
		p.merging.Lock()
		defer p.merging.Unlock()
		next, err = table.CompactPartition(ctx, from, p.mergeOptions()[i], wanted)
	}
	if attempt(); errors.Is(err, lsm.ErrNoRoom) {
		// The runs that earlier merges replaced are waiting for a checkpoint.
		if err = p.catchUp(); err == nil {
			attempt()
		}
	}
	return next, err
}
