// Package mover moves stored blocks while clients go on. It is the one mechanism under
// draining, copying, cleaning, layout and healing, which only choose blocks and a destination.
//
// A move finds its blocks' owners through the Backlog, in four steps:
//
//  1. Plan. Query the Backlog as of the last checkpoint. Only a deduplication
//     hit can revive a block, so the hits since then are added to the result,
//     and from then on a hit on anything else in those segments is refused.
//  2. Copy the blocks to survivor segments, verifying each, and sync.
//  3. Switch, at the instant when a checkpoint freezes the write stores. All
//     that is frozen names the old copies. Writers translate through the move,
//     so all that follows names the new ones.
//  4. Rewrite, inside that checkpoint and with no lock that clients need: query
//     the frozen state again, and put every record and map entry back under its
//     new address. The checkpoint commits that and frees the old segments.
//
// If the blocks have more owners than one checkpoint has room for, steps 3 and 4
// are repeated, each time for the next portion of the records. Both copies are
// valid in between, and the move is called open. Whichever job moves next finishes it first,
// unless that job only cleans other segments.
//
// Invariants:
//   - A block is verified before its copy is used. One that cannot be read stays where
//     it is.
//   - A segment is freed only by the checkpoint that rewrites its last record.
//   - Blocks are moved only inside a job's step, and no two moves take from one
//     segment.
package mover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync/atomic"
	"syscall"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/dedup"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/core"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/segment"
)

// Env is all that the mover may touch.
type Env struct {
	Core interface {
		View() *backlog.View
		Enlist(core.Move) *backlog.View
		Commit(core.Move) error
		Dismiss(core.Move)
		CatchUp() error
	}
	Tables   interface{ MergeAll(context.Context) }
	Media    *media.Set
	Space    *allocator.Allocator
	Segments *segment.Table
	Bad      *segment.BadBlocks
	Log      *segment.Log
	Map      *blockmap.Map
	MapTable *lsm.Table
	Backlog  *backlog.Backlog
	Index    *dedup.Index
	Members  *members.Set
	Accounts *space.Accounts
	Jobs     *jobs.Scheduler
	Writable func() error
}

// Mover carries out moves, each inside a step of some job. It is safe for concurrent use.
type Mover struct {
	env *Env
	// open has the moves with portions left. It belongs to whichever job is in a step.
	open           []*move
	portionRecords int // the most that one checkpoint rewrites

	// These count since the Mover was made. A split move is one in several portions.
	BytesMoved, SegmentsFreed, SplitMoves atomic.Uint64
}

// New returns a Mover. A portionRecords of 0 means MaxPortionRecords.
func New(env Env, portionRecords int) *Mover {
	return &Mover{env: &env, portionRecords: cmp.Or(portionRecords, MaxPortionRecords)}
}

// Workers returns how many segments are filled or verified at once.
func Workers() int { return min(2*runtime.NumCPU(), 8) }

// each calls do for each number below n, workers at a time. The first failure stops the
// others, and is the one that is returned.
func (m *Mover) each(parent context.Context, n, workers int, do func(context.Context, int) error) error {
	ctx, stop := context.WithCancelCause(parent)
	defer stop(nil)
	_ = m.env.Jobs.Each(n, workers, func(i int) error { // stop keeps the error
		if ctx.Err() == nil {
			if err := do(ctx, i); err != nil {
				stop(err)
			}
		}
		return nil
	})
	return cmp.Or(parent.Err(), context.Cause(ctx))
}

var errNoRoom = fmt.Errorf("no room to relocate to: %w", syscall.ENOSPC)

// PoolIsFull reports whether a move failed for lack of space in the pool itself, and not
// in the file system under a device.
func (m *Mover) PoolIsFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) && !errors.Is(err, errHostFull) && m.env.Writable() == nil
}

// Destination says where a move may write, and how it gives way to clients.
type Destination struct {
	// Devices accepts the devices for the first copy of a survivor. Nil accepts all.
	Devices func(allocator.DeviceID) bool
	// Copies is the fewest that a survivor may get, or 0 for what new data does.
	Copies int
	// Keep is how many available segments must be left. One always is, to journal the move.
	Keep int
	// Pace, if set, is called between small pieces of the copy, and may sleep.
	Pace func()
	// Serial fills one survivor at a time.
	Serial bool
	// Mark has the flags that survivors get. With Recompressed, blocks are
	// packed again on the way.
	Mark segment.Flags
}

// Order is what a policy asks of the mover for one step.
type Order struct {
	// Choose gives a move its blocks, inside the step. If it gives none, nothing moves.
	Choose func(Plan) error
	To     Destination
	// IfRoom is for work that does what it can: finding no room is then not an error.
	IfRoom bool
	// SkipOpen does not finish the open moves first. Choose must then avoid Plan.Reserved.
	SkipOpen bool

	batches *Evacuation // if set, it may ask for further moves in the step
}

// Outcome is what a step has committed.
type Outcome struct {
	Taken int   // how many of the segments, groups or blocks that were offered, from the first on
	Bytes int64 // copied
}

// Run carries out an order as one step of a job. It may leave a move open.
func (m *Mover) Run(job *jobs.Job, o Order) (done Outcome, err error) {
	// Each portion of an open move takes a step of its own.
	for err = job.BeginStep(); err == nil && !o.SkipOpen && len(m.open) > 0; {
		err = m.commit(job, m.open[0])
		if job.EndStep(); err == nil {
			err = job.BeginStep()
		}
	}
	if err == nil {
		defer job.EndStep()
		done, err = m.drive(job, o)
	}
	// A move that found no room has ended, and both copies of its blocks are valid. If an
	// earlier one was committed, that has freed segments for the caller's next step.
	if errors.Is(err, errNoRoom) && (o.IfRoom || done.Taken > 0) {
		err = nil
	}
	return done, err
}

// Settle finishes the open moves.
func (m *Mover) Settle(job *jobs.Job) error {
	_, err := m.Run(job, Order{})
	return err
}

// drive takes an order's moves through the four steps, as a pipeline: each move is planned
// while the one before is synced, and copied while that one is committed.
func (m *Mover) drive(job *jobs.Job, o Order) (done Outcome, err error) {
	var copied *move
	for more := o.Choose != nil; more || copied != nil; {
		began := m.env.Jobs.Now()
		var synced, next *move
		err = m.env.Jobs.Together(func() (err error) {
			synced, err = copied.sync()
			return err
		}, func() (err error) {
			if more {
				next, err = m.plan(job, o)
			}
			return err
		})
		// A move that is synced is committed even if the next could not be planned.
		err = cmp.Or(m.env.Jobs.Together(func() error {
			if synced == nil {
				return nil
			}
			if err := m.commit(job, synced); err != nil {
				return err
			}
			if done = (Outcome{done.Taken + synced.taken, done.Bytes + synced.copiedBytes}); o.batches != nil {
				o.batches.committed(synced)
			}
			return nil
		}, next.copy), err)
		if err != nil || next == nil || slices.Contains(m.open, synced) {
			next.end()
			break
		}
		copied, more = next, o.batches != nil && o.batches.another(next, m.env.Jobs.Since(began))
	}
	return done, err
}

// commit carries out the next portion of a move whose blocks are copied. If
// more remain, the move is left open.
func (m *Mover) commit(ctx context.Context, mv *move) error {
	if mv.entered && m.budget() < MaxPortionRecords {
		// The portions so far have replaced entries, which only a merge sheds.
		m.env.Tables.MergeAll(ctx)
		_ = m.env.Core.CatchUp() // the commit fails too
	}
	err := mv.choosePortion(m.budget())
	if err == nil {
		err = m.env.Core.Commit(mv)
	}
	if m.open = slices.DeleteFunc(m.open, func(o *move) bool { return o == mv }); err == nil && mv.phase != finished {
		m.open = append(m.open, mv)
	} else {
		mv.end()
	}
	return err
}

// budget returns how many records one checkpoint may rewrite.
func (m *Mover) budget() int {
	return int(min(m.env.Accounts.MetadataRoom()/RecordBytes, int64(m.portionRecords)))
}
