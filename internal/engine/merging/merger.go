// Package merging decides when the runs of a pool's three tables are merged, and what a
// merge may purge.
//
// Invariant: a merge purges only what no version of the last checkpoint needs.
package merging

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"dedupvol/backlog"
	"dedupvol/dedup"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/media"
	"dedupvol/snapshot"
)

// backlogRuns is the number of runs in a partition at which writers slow down.
const backlogRuns = 20

// Core is what a Merger needs from the core.
type Core interface {
	// CatchUp takes a checkpoint if that would free anything.
	CatchUp() error
	IsMoving() bool
	SpaceIsLow()
}

// Env is what a Merger may touch.
type Env struct {
	Tables   [3]*lsm.Table // the block map, the Backlog and the index
	Tree     *atomic.Pointer[snapshot.Tree]
	Index    *dedup.Index
	Media    *media.Set
	Accounts *space.Accounts
	Jobs     *jobs.Scheduler
	Core     Core
}

// Merger is safe for concurrent use.
type Merger struct {
	Env
	// Task does the merges that are due. It is raised after each checkpoint.
	Task *jobs.Task
	// Merges counts those that were finished.
	Merges atomic.Uint64

	merging sync.RWMutex // shared by merges; held alone, it keeps them out
}

// New returns a Merger whose Task has not been started.
func New(env Env) *Merger {
	m := &Merger{Env: env}
	m.Task = env.Jobs.NewTask("merging", m.mergeInBackground)
	return m
}

// Pause waits for the merges under way, and holds others back until resume is called.
func (m *Merger) Pause() (resume func()) {
	m.merging.Lock()
	return m.merging.Unlock
}

// OfferMerges is for a caller that makes many checkpoints, and holds none of the core's locks.
func (m *Merger) OfferMerges() { m.Task.Offer() }

// Debt returns by how many runs the deepest partition is over the limit at which writers slow down.
func (m *Merger) Debt() int {
	return max(m.Tables[0].Depth(), m.Tables[1].Depth(), m.Tables[2].Depth()) - backlogRuns
}

// mergeOptions returns the options for each table, in the order of Tables. A merge
// purges only what the last checkpoint's versions do not need, since no later checkpoint
// can need that either.
func (m *Merger) mergeOptions() (options [3]lsm.MergeOptions) {
	tree := m.Tree.Load()
	for i, reduce := range []lsm.Reducer{blockmap.Reducer(tree), backlog.Reducer(tree), m.Index.Reducer()} {
		options[i] = lsm.MergeOptions{
			Reduce: reduce, PartitionRecords: m.Accounts.Reserves().PartitionRecords,
			Room: func(bytes int64) bool { return m.Media.Err() == nil && bytes <= m.Accounts.MetadataRoom() },
		}
	}
	return options
}

// mergeOnce does the most pressing merge of each table, and reports whether
// it finished any.
func (m *Merger) mergeOnce(ctx context.Context, leastRuns int) (merged bool) {
	m.merging.RLock()
	defer m.merging.RUnlock()
	options := m.mergeOptions()
	for i, table := range m.Tables {
		options[i].LeastRuns = leastRuns
		switch due, err := table.Merge(ctx, options[i]); {
		case due && err == nil:
			merged = true
			m.Merges.Add(1)
		case errors.Is(err, lsm.ErrNoRoom):
			m.Core.SpaceIsLow()
		case err != nil && ctx.Err() == nil:
			m.Jobs.WarnRarely("a merge failed", err)
		}
	}
	return merged
}

// MergeAll merges until nothing is due that can be done.
func (m *Merger) MergeAll(ctx context.Context) {
	for ctx.Err() == nil && m.mergeOnce(ctx, 0) {
		m.Jobs.Interleave()
	}
}

// Compact merges into one run each partition that has a run that wanted accepts, or
// every partition if wanted is nil.
func (m *Merger) Compact(ctx context.Context, wanted func(*blob.Blob) bool) (err error) {
	for i, table := range m.Tables {
		for from := new(lsm.Key); from != nil && ctx.Err() == nil; {
			var partErr error
			from, partErr = m.compactPartition(ctx, i, table, *from, wanted)
			err = cmp.Or(err, partErr)
		}
	}
	return cmp.Or(ctx.Err(), err)
}

func (m *Merger) compactPartition(ctx context.Context, i int, table *lsm.Table, from lsm.Key, wanted func(*blob.Blob) bool) (next *lsm.Key, err error) {
	attempt := func() {
		defer m.Pause()()
		next, err = table.CompactPartition(ctx, from, m.mergeOptions()[i], wanted)
	}
	if attempt(); errors.Is(err, lsm.ErrNoRoom) {
		// The runs that earlier merges replaced are waiting for a checkpoint.
		if err = m.Core.CatchUp(); err == nil {
			attempt()
		}
	}
	return next, err
}

// busyMergeRuns is how many runs a partition may gather while clients are active.
// A burst of writes then meets no merge, and a long stream fewer and wider ones.
const busyMergeRuns = 8

// mergeInBackground is MergeAll, but puts off what it can while clients are active or blocks move.
func (m *Merger) mergeInBackground(ctx context.Context, _ bool) error {
	for ctx.Err() == nil {
		leastRuns := 0
		if (m.Jobs.Busy() || m.Core.IsMoving()) && !m.Accounts.Low() {
			leastRuns = busyMergeRuns
		}
		if !m.mergeOnce(ctx, leastRuns) {
			break
		}
		m.Task.Raise() // another partition may be due too
	}
	return nil
}
