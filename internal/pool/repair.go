package pool

import (
	"cmp"
	"context"
	"errors"
	"sort"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/check"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
	"dedupvol/migrate"
	"dedupvol/snapshot"
)

// repair mends what an inspection found. No step changes what a read returns,
// other than from an error to the right bytes.
func (p *Pool) repair(ctx context.Context, i *inspection) error {
	found := i.findings.Has
	var steps []func() error
	rebuild := func(amend func(*snapshot.Tree) error) {
		steps = append(steps, func() error { return p.rebuild(amend) })
	}
	switch {
	case found(check.MapLost) && found(check.BacklogLost):
		// Each could only be rebuilt from the other.
	case found(check.MapLost):
		rebuild(p.rebuildMap)
	case found(check.BacklogLost, check.MissingReference, check.StrayReference):
		rebuild(p.rebuildBacklog)
	}
	if len(i.badSummaries) > 0 && !found(check.MapLost, check.BacklogLost, check.MissingReference, check.StrayReference) {
		steps = append(steps, func() error { return p.sealHead(hasBlocks) })
		for _, at := range i.badSummaries {
			steps = append(steps, func() error {
				return p.withRoom(ctx, migrate.Placement{}, func(to migrate.Placement) error { return p.mover.Refresh(ctx, at, to) })
			})
		}
	}
	if found(check.IndexLost) {
		rebuild(p.rebuildIndex)
	}
	if found(check.SpareCopy) {
		steps = append(steps, p.mendLabels, func() error { return p.compact(ctx, nil) }, func() error { return p.grow(allocator.Extent{}) })
	}
	steps = append(steps, func() error {
		_, err := p.survey(ctx)
		return err
	})
	for _, step := range steps {
		// Damage that is in the way of a step shows in the next inspection.
		if err := step(); err != nil && !errors.Is(err, ErrDamaged) {
			return err
		}
	}
	return cmp.Or(ctx.Err(), p.writable())
}

// rebuild replaces a table inside a checkpoint. Writers go on until the write
// stores are full. If the table cannot be built, the old one stays.
func (p *Pool) rebuild(build func(*snapshot.Tree) error) (err error) {
	defer p.mover.Exclude()()
	p.merging.Lock()
	defer p.merging.Unlock()
	p.checkpoints.Lock()
	defer p.checkpoints.Unlock()
	commitErr := p.checkpointLocked(checkpointPlan{amend: func(tree *snapshot.Tree) error {
		err = build(tree)
		return nil
	}})
	return cmp.Or(commitErr, err)
}

func (p *Pool) rebuildBacklog(tree *snapshot.Tree) error {
	entries, rewrite := p.mapTable.View(), p.backlog.NewRewrite()
	defer entries.Release()
	defer rewrite.Abandon()
	rewrite.Replace()
	for record, err := range check.Transposed(entries, tree) {
		if err != nil {
			return err
		}
		rewrite.Put(record)
	}
	return rewrite.Apply()
}

// rebuildMap first writes a hole wherever a reference ended, and then the
// references, which win where one began as another ended.
func (p *Pool) rebuildMap(tree *snapshot.Tree) error {
	view, batch := p.backlog.View(tree), p.mapTable.NewBatch()
	defer view.Close()
	defer batch.Abandon()
	batch.Replace()
	everywhere := allocator.Extent{End: ^allocator.Address(0)}
	for r, err := range view.Records(everywhere) {
		if err != nil {
			return err
		}
		if r.To != snapshot.Forever {
			batch.Put(blockmap.Entry{Line: r.Line, Offset: r.Offset, From: r.To}.Record())
		}
	}
	if err := batch.Barrier(); err != nil {
		return err
	}
	sums := checksummer{pool: p}
	for r, err := range view.Records(everywhere) {
		if err != nil {
			return err
		}
		if r.From != 0 {
			batch.Put(blockmap.Entry{Line: r.Line, Offset: r.Offset, From: r.From, Ref: sums.ref(r.Reference)}.Record())
		}
	}
	defer p.blocks.DropCache()
	return batch.Apply()
}

// checksummer finds the checksums of blocks that come in address order.
type checksummer struct {
	pool          *Pool
	segment       allocator.Extent
	summary       []segment.Location
	last          block.Ref
	hasher        block.Hasher
	stored, plain [block.Size]byte
}

// ref gives a block the checksum of its content only if that has the summary's
// fingerprint. Any other block gets one that it fails.
func (c *checksummer) ref(r backlog.Reference) block.Ref {
	if r.Address == c.last.Address {
		return c.last
	}
	if !c.segment.Contains(r.Address) {
		c.segment = c.pool.segments.Extent(r.Address)
		c.summary, _ = c.pool.log.Summary(c.segment.Start) // a damaged page proves nothing
	}
	n := sort.Search(len(c.summary), func(n int) bool { return c.summary[n].Address >= r.Address })
	stored := c.stored[:r.Length]
	proved := c.pool.log.ReadAt(stored, r.Address) == nil && block.Unpack(c.plain[:], stored) == nil &&
		n < len(c.summary) && c.summary[n].Fingerprint == c.hasher.Fingerprint(c.plain[:])
	if c.last = (block.Ref{Address: r.Address, Sum: block.Sum(c.plain[:]), Length: r.Length}); !proved {
		c.last.Sum = ^c.last.Sum
		c.pool.bad.Add(r.Address, ErrDamaged)
	}
	return c.last
}

// rebuildIndex lists the blocks of every summary. Of a Vacated segment it
// lists only the live ones.
func (p *Pool) rebuildIndex(tree *snapshot.Tree) error {
	view, rewrite := p.backlog.View(tree), p.index.NewRewrite()
	defer view.Close()
	defer rewrite.Abandon()
	rewrite.Replace()
	for at, info := range p.segments.All() {
		if info.State == segment.Fresh {
			continue
		}
		live := map[allocator.Address]bool{}
		if info.Flags&segment.Vacated != 0 {
			for b, err := range view.Blocks(p.segments.Extent(at)) {
				if err != nil {
					return err
				}
				live[b.Address] = b.Live
			}
		}
		summary, _ := p.log.Summary(at) // a damaged page costs only its own entries
		for n := range summary {
			if info.Flags&segment.Vacated == 0 || live[summary[n].Address] {
				rewrite.Insert(&summary[n])
			}
		}
	}
	return rewrite.Apply()
}
