// Package migrate moves stored blocks while clients go on, and holds the
// policies that choose which: drain, clean, defragment and heal.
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
// valid in between. Whichever job moves next goes on with such a move first, unless
// it only cleans other segments.
//
// The package serves the pool; it is not meant to be used alone.
//
// Invariants:
//   - A block is verified before its copy is used. One that cannot be read stays where
//     it is.
//   - A segment is freed only by the checkpoint that rewrites its last record.
//   - Blocks are moved only inside a job's step, and no two moves take from one
//     segment.
package migrate

import (
	"cmp"
	"context"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/core"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/scatter"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/engine/stores"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/segment"
	"dedupvol/snapshot"
)

// Core is all that relocation may ask of the pool, besides its stores.
type Core interface {
	// View returns the Backlog as of the last checkpoint.
	View() *backlog.View
	// Enlist, Commit and Dismiss carry out a move.
	Enlist(core.Move) *backlog.View
	Commit(core.Move) error
	Dismiss(core.Move)

	// These end in a checkpoint too.
	Checkpoint() error
	CatchUp() error
	SealHead(wanted func(head allocator.Address, hasBlocks bool) bool) error
	ChangeLayout(*jobs.Job, func(*members.Layout) error) error
	OwnerQuery() (*space.OwnerQuery, error)

	// These move and shed metadata.
	MergeAll(context.Context)
	OfferMerges()
	Compact(ctx context.Context, wanted func(*blob.Blob) bool) error

	RewriteManifest() error
	MendMetadata(context.Context) error
	Fold(*jobs.Job) error
	EndShrinks(context.Context) error

	// These say what lies scattered.
	AutoDefrag() bool
	TakeZone(quiet time.Duration) (scatter.Zone, bool)
	HeadOf(snapshot.Line) (blockmap.Ancestry, int64, bool)
	MeasureFragmentation(context.Context) error

	Writable() error
}

// Mover carries out moves, each inside a step of some job. It is safe for
// concurrent use.
type Mover struct {
	*stores.Stores
	core     Core
	surveyor *space.Surveyor
	// open has the moves with portions left. It belongs to whichever job is in a step.
	open           []*move
	workers        int // how many survivors may be filled at once
	portionRecords int // the most that one checkpoint rewrites

	// These count since the Mover was made. A split move is one in several portions.
	BytesMoved, SegmentsFreed, SplitMoves atomic.Uint64
}

// NewMover returns a Mover for a pool.
func NewMover(c Core, s *stores.Stores, surveyor *space.Surveyor, portionRecords int) *Mover {
	return &Mover{Stores: s, core: c, surveyor: surveyor, workers: min(2*runtime.NumCPU(), 8), portionRecords: cmp.Or(portionRecords, maxPortionRecords)}
}

// yielding returns a placement that gives way to clients.
func (m *Mover) yielding(job *jobs.Job) placement {
	return placement{Serial: m.Jobs.Busy(), Pace: job.Pacer()}
}

// ownersOf lists the owners of the blocks that start in some ranges, and
// whether there are more than it lists.
func (m *Mover) ownersOf(ctx context.Context, ranges []allocator.Extent) (owners []space.Owner, cut bool, err error) {
	if len(ranges) == 0 {
		return []space.Owner{}, false, nil
	}
	q, err := m.core.OwnerQuery()
	if err != nil {
		return []space.Owner{}, false, err
	}
	defer q.Close()
	return q.List(ctx, ranges)
}

// beginStep begins a step after finishing every move that has portions left, each
// portion in a step of its own. Unless it fails, the job's EndStep must follow.
func (m *Mover) beginStep(job *jobs.Job) error {
	for {
		if err := job.BeginStep(); err != nil || len(m.open) == 0 {
			return err
		}
		err := m.commit(job, m.open[0])
		if job.EndStep(); err != nil {
			return err
		}
	}
}

// settle finishes the open moves.
func (m *Mover) settle(job *jobs.Job) error {
	err := m.beginStep(job)
	if err == nil {
		job.EndStep()
	}
	return err
}

// commit carries out the next portion of a move whose blocks are copied. If
// more remain, the move is left open.
func (m *Mover) commit(ctx context.Context, mv *move) error {
	if mv.entered && m.budget() < maxPortionRecords {
		// The portions so far have replaced entries, which only a merge sheds.
		m.core.MergeAll(ctx)
		_ = m.core.CatchUp() // the commit fails too
	}
	err := mv.choosePortion(m.budget())
	if err == nil {
		err = m.core.Commit(mv)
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
	return int(min(m.Accounts.MetadataRoom()/recordBytes, int64(m.portionRecords)))
}

// segmentsWhere lists the segments that wanted accepts.
func (m *Mover) segmentsWhere(wanted func(allocator.Address, segment.Info) bool) (list []allocator.Address) {
	for at, info := range m.Segments.All() {
		if wanted(at, info) {
			list = append(list, at)
		}
	}
	return list
}

// each calls do for each number below n, so many at a time, and stops all at the first failure.
func (m *Mover) each(ctx context.Context, n, workers int, do func(context.Context, int) error) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var failure atomic.Pointer[error]
	_ = m.Jobs.Each(n, workers, func(i int) error { // a later part's failure may be the cause of an earlier one's
		err := ctx.Err()
		if err == nil {
			err = do(ctx, i)
		}
		if err != nil && failure.CompareAndSwap(nil, &err) {
			stop(err)
		}
		return nil
	})
	if err := failure.Load(); err != nil {
		return *err
	}
	return nil
}
