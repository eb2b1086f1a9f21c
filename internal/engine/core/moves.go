package core

import (
	"cmp"
	"context"
	"slices"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
	"dedupvol/snapshot"
)

// Move is a relocation as the core sees it. All its methods but Rewrite and
// Forward are called while no write is being entered.
type Move interface {
	// Admit reports whether a write may be deduplicated onto a block.
	Admit(ref block.Ref) bool
	// Forward points the refs of some consecutive offsets at the new copies
	// of their blocks, once those count.
	Forward(first block.Offset, refs []block.Ref)
	// Survivors returns the new segments that the journal must name before
	// Switch: writes may point into them before the checkpoint is durable.
	Survivors() []segment.Entered
	// Switch is called at the instant when a checkpoint freezes the write stores.
	Switch()
	// Rewrite changes the tables, which hold exactly the frozen state.
	Rewrite(tree *snapshot.Tree) error
	// Finish returns the segments in which nothing is left.
	Finish() (emptied []allocator.Address)
}

// moves are those under way. No two touch one segment.
type moves []Move

func (all moves) admit(ref block.Ref) bool {
	for _, m := range all {
		if !m.Admit(ref) {
			return false
		}
	}
	return true
}

func (all moves) forward(first block.Offset, refs []block.Ref) {
	for _, m := range all {
		m.Forward(first, refs)
	}
}

// View returns the Backlog as of the last checkpoint. It must be closed.
func (c *Core) View() *backlog.View {
	c.checkpoints.Lock()
	defer c.checkpoints.Unlock()
	return c.stores.Backlog.View(c.stores.Tree.Load())
}

// Enlist registers m with the writers, and returns the Backlog as of the last
// checkpoint. m.Admit is called for every reference added since then, and for every
// later deduplication hit, until Dismiss.
func (c *Core) Enlist(m Move) *backlog.View {
	c.checkpoints.Lock()
	defer c.checkpoints.Unlock()
	c.writers.Lock()
	defer c.writers.Unlock()
	c.moves = append(c.moves, m)
	for r := range c.stores.Backlog.Added() {
		m.Admit(block.Ref{Address: r.Address, Length: r.Length})
	}
	return c.stores.Backlog.View(c.stores.Tree.Load())
}

// IsMoving reports whether a move is under way.
func (c *Core) IsMoving() bool {
	c.writers.Lock()
	defer c.writers.Unlock()
	return len(c.moves) > 0
}

// Dismiss makes writers stop consulting m.
func (c *Core) Dismiss(m Move) {
	c.writers.Lock()
	defer c.writers.Unlock()
	c.moves = slices.DeleteFunc(c.moves, func(o Move) bool { return o == m })
}

// Commit takes a checkpoint that calls m's Switch, Rewrite and Finish.
func (c *Core) Commit(m Move) error {
	if err := c.stores.Media.AwaitStalled(); err != nil {
		return err
	}
	if err := c.markInUse(); err != nil {
		return err
	}
	c.stores.Jobs.Interleave()
	c.checkpoints.Lock()
	defer c.checkpoints.Unlock()
	return c.checkpointLocked(checkpointPlan{move: m})
}

// finishMove rewrites the tables for a move, and frees what it has emptied.
func (c *Core) finishMove(m Move, tree *snapshot.Tree) error {
	if err := m.Rewrite(tree); err != nil {
		return err
	}
	c.stores.Jobs.Interleave()
	c.writers.Lock()
	var freed []allocator.Extent
	for _, at := range m.Finish() {
		c.stores.Log.DropSummaryCopy(at)
		freed = append(freed, c.stores.Segments.Retire(at)...)
	}
	c.generation.Add(1)
	c.writers.Unlock()
	c.reader.AwaitReaders(freed)
	c.stores.Segments.ForgetRetired()
	c.stores.Accounts.Moved(freed)
	return nil
}

// SealHead ends the head segment if wanted says so, and checkpoints, so that
// the segment can be moved. In a full pool it may stay open.
func (c *Core) SealHead(wanted func(head allocator.Address, hasBlocks bool) bool) error {
	if err := c.stores.Media.AwaitStalled(); err != nil {
		return err
	}
	if err := cmp.Or(c.stores.Writable(), c.markInUse()); err != nil {
		return err
	}
	if c.stores.Space.Available() > 0 {
		if err := c.stores.Log.Seal(wanted); err != nil {
			return c.appendFailed(err)
		}
	}
	return c.Checkpoint()
}

// Rebuild replaces a table inside a checkpoint, as a step of a job. Writers go
// on until the write stores are full. If the table cannot be built, the old one stays.
func (c *Core) Rebuild(job *jobs.Job, build func(context.Context, *snapshot.Tree) error) (err error) {
	commitErr := c.exclusively(job, func() error {
		return c.checkpointLocked(checkpointPlan{amend: func(f *frozen) error {
			err = build(job, f.Tree)
			return nil
		}})
	})
	return cmp.Or(commitErr, err)
}

// exclusively runs work while no move, merge or checkpoint does.
func (c *Core) exclusively(job *jobs.Job, work func() error) error {
	return job.Step(func() error {
		defer c.Merger.Pause()()
		c.checkpoints.Lock()
		defer c.checkpoints.Unlock()
		return work()
	})
}
