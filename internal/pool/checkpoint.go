package pool

import (
	"fmt"

	"dedupvol/allocator"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
	"dedupvol/migrate"
	"dedupvol/snapshot"
)

// maxUndiscarded bounds the list of freed segments; gc finds the rest.
const maxUndiscarded = 64 << 10

// checkpointPlan is what a checkpoint does besides its usual work.
type checkpointPlan struct {
	move *migrate.Move
	// amend changes the tables once they hold exactly the frozen state.
	amend   func(*snapshot.Tree) error
	closing bool
}

// frozen is the pool at the end of a consistency point.
type frozen struct {
	cut     segment.Cut
	tree    *snapshot.Tree
	catalog []byte
	ledger  ledger
}

func (p *Pool) checkpoint() error { return p.checkpointIf(func() bool { return true }) }

// checkpointIf takes a checkpoint if one is still due once the last has ended.
func (p *Pool) checkpointIf(due func() bool) error {
	p.checkpoints.Lock()
	defer p.checkpoints.Unlock()
	if !due() {
		return p.writable()
	}
	return p.checkpointLocked(checkpointPlan{})
}

// catchUp brings the tables up to date, and frees what waits for a checkpoint.
func (p *Pool) catchUp() error {
	return p.checkpointIf(func() bool { return p.pending.Load() > 0 || p.space.WaitingBytes() > 0 })
}

// wake withdraws the promise of an empty journal.
func (p *Pool) wake() error {
	if !p.closedCleanly.Load() {
		return nil
	}
	return p.checkpointIf(p.closedCleanly.Load)
}

func (p *Pool) commitMove(move *migrate.Move) error {
	if err := p.wake(); err != nil {
		return err
	}
	p.interleave()
	p.checkpoints.Lock()
	defer p.checkpoints.Unlock()
	return p.checkpointLocked(checkpointPlan{move: move})
}

// checkpointLocked takes a checkpoint. Writers wait only for the freeze. After
// that there is no way back, so a failure makes the pool read-only.
func (p *Pool) checkpointLocked(plan checkpointPlan) error {
	if err := p.writable(); err != nil {
		return err
	}
	if err := p.upgrade(); err != nil {
		p.media.Fail(err)
		return p.writable()
	}
	f, err := p.freeze(plan)
	if err != nil {
		return err
	}
	if err = p.flush(f); err == nil {
		err = p.amend(f, plan)
	}
	if err == nil {
		err = p.commit(f, plan.closing)
	}
	if err != nil {
		p.media.Fail(fmt.Errorf("checkpoint: %w", err))
		return p.writable()
	}
	p.closedCleanly.Store(plan.closing)
	p.counters.checkpoints.Add(1)
	p.sizeReserves()
	p.work.merge.raise()
	return nil
}

// upgrade relabels the devices of a pool in an older format, so that older
// builds refuse it before any record in the latest format exists.
func (p *Pool) upgrade() error {
	if p.format == wire.Latest {
		return nil
	}
	for _, m := range p.layout.members {
		if err := m.Write(m.device); err != nil {
			return fmt.Errorf("upgrading the label of %s: %w", m.Name, err)
		}
	}
	p.logger.Info("upgraded the on-disk format", "from", p.format, "to", wire.Latest)
	p.format = wire.Latest
	return nil
}

func (p *Pool) freeze(plan checkpointPlan) (*frozen, error) {
	p.writers.Lock()
	defer p.writers.Unlock()
	if plan.move != nil {
		if survivors := plan.move.Survivors(); len(survivors) > 0 {
			if err := p.log.AppendRecord(survivorsRecord(survivors), nil); err != nil {
				return nil, p.appendFailed(err)
			}
		}
		plan.move.Switch()
	}
	if plan.closing {
		p.closedCleanly.Store(true) // holds further writers back
	}
	f := new(frozen)
	f.cut = p.log.Cut()
	p.blocks.Freeze()
	p.backlog.Freeze()
	p.index.Freeze()
	p.catalog.Tree.Advance()
	p.pending.Store(0)
	p.trimmed.Store(0)
	f.tree, f.catalog, f.ledger = p.catalog.Tree.Copy(), p.catalog.Encode(), p.ledger
	return f, nil
}

// flush turns the frozen write stores into runs.
func (p *Pool) flush(f *frozen) error {
	p.interleave()
	p.log.WriteOut()
	p.log.Settle(f.cut.Growth)
	t := tally{table: p.segments}
	if err := p.backlog.Flush(t.note); err != nil {
		return err
	}
	t.finish(f.cut.Growth)
	if err := p.blocks.Flush(); err != nil {
		return err
	}
	if err := p.index.Flush(); err != nil {
		return err
	}
	p.tree.Store(f.tree)
	p.writers.Lock()
	defer p.writers.Unlock()
	p.index.Thaw()
	p.generation.Add(1)
	return nil
}

func (p *Pool) amend(f *frozen, plan checkpointPlan) error {
	if plan.amend != nil {
		return plan.amend(f.tree)
	}
	if plan.move == nil {
		return nil
	}
	if err := plan.move.Rewrite(f.tree); err != nil {
		return err
	}
	p.interleave()
	p.writers.Lock()
	freed := plan.move.Finish()
	p.generation.Add(1)
	p.ledger.moves++
	p.writers.Unlock()
	p.readers.advance()
	for _, e := range freed {
		p.bad.Forget(e)
		p.space.Defer(e)
		if len(p.undiscarded) < maxUndiscarded {
			p.undiscarded = append(p.undiscarded, e)
		}
	}
	return nil
}

// commit makes all that was written durable, and only then writes the record.
func (p *Pool) commit(f *frozen, clean bool) error {
	if err := p.writeParts(f); err != nil {
		return err
	}
	root, unneeded, err := p.writeRoot(f)
	if err != nil {
		return err
	}
	p.mark = label.Mark{Sequence: p.mark.Sequence + 1, Nonce: p.options.random()}
	if err := p.log.Sync(); err != nil {
		return err
	}
	if err := p.writeAll(func(m member) error { return m.WriteMark(&p.media, p.mark) }); err != nil {
		return err
	}
	p.interleave()
	record := label.Record{Mark: p.mark, Clean: clean, Root: root}
	for _, m := range p.layout.members {
		if len(record.Holders) < label.MaxHolders && p.stored.root[0].Blob.Touches([]allocator.Extent{m.Usable()}) {
			record.Holders = append(record.Holders, m.Label)
		}
	}
	if err := p.writeAll(func(m member) error { return m.WriteRecord(&p.media, record) }); err != nil {
		return err
	}
	p.space.Release(unneeded)
	return nil
}

// writeAll writes to every device, and syncs.
func (p *Pool) writeAll(write func(member) error) error {
	for _, m := range p.layout.members {
		if err := write(m); err != nil {
			return err
		}
	}
	return p.media.Sync()
}
