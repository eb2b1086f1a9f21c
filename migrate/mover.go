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
// Nothing of a move outlives its checkpoint. The package serves the pool, whose
// parts it is handed; it is not meant to be used alone.
package migrate

import (
	"sync"
	"sync/atomic"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/dedup"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/segment"
	"dedupvol/snapshot"
)

// Pool is what a Mover works on.
type Pool struct {
	Log      *segment.Log
	Map      *blockmap.Map
	MapTable *lsm.Table
	Backlog  *backlog.Backlog
	Index    *dedup.Index
	Bad      *segment.BadBlocks

	// Writers is held by whoever changes the write stores.
	Writers sync.Locker
	// Checkpoints is held during a checkpoint, and taken before Writers.
	Checkpoints sync.Locker
	// Tree returns the versions as of the last checkpoint.
	Tree func() *snapshot.Tree
	// Commit takes a checkpoint that calls the move's Switch, Rewrite and Finish.
	Commit func(*Move) error
	// MetadataRoom returns how many bytes of runs a move may write.
	MetadataRoom func() int64
	// Workers is how many survivors may be filled at once.
	Workers int
}

// Mover runs one move at a time. It is safe for concurrent use.
type Mover struct {
	pool Pool
	turn sync.Mutex // held from a move's plan to its end; taken before Checkpoints
	move *Move      // guarded by Writers

	// BytesMoved and SegmentsFreed count since the Mover was made.
	BytesMoved, SegmentsFreed atomic.Uint64
}

// NewMover returns a Mover for a pool.
func NewMover(p Pool) *Mover { return &Mover{pool: p} }

// Exclude keeps moves out until the returned function is called.
func (m *Mover) Exclude() (done func()) {
	m.turn.Lock()
	return m.turn.Unlock
}

// Moving returns the move under way, or nil. The caller holds Writers.
func (m *Mover) Moving() *Move { return m.move }

// view returns the Backlog as of the last checkpoint.
func (m *Mover) view() *backlog.View {
	m.pool.Checkpoints.Lock()
	defer m.pool.Checkpoints.Unlock()
	return m.pool.Backlog.View(m.pool.Tree())
}

// Count makes a segment's live figures exact as of the last checkpoint, and
// returns them. If visit is not nil, it sees each block that has records.
func (m *Mover) Count(at allocator.Address, familyOf func(snapshot.Line) backlog.Family, visit func(backlog.Block)) (segment.Info, error) {
	m.pool.Checkpoints.Lock()
	defer m.pool.Checkpoints.Unlock()
	table, view := m.pool.Log.Table, m.pool.Backlog.View(m.pool.Tree())
	defer view.Close()
	var blocks, bytes uint32
	var repeats int64
	for b, err := range view.BlocksByFamily(table.Extent(at), familyOf) {
		if err != nil {
			return segment.Info{}, err
		}
		if b.Live {
			blocks, bytes, repeats = blocks+1, bytes+uint32(b.Length), repeats+int64(b.Writes-1)
		}
		if visit != nil {
			visit(b)
		}
	}
	var counted segment.Info
	table.Update(at, func(i *segment.Info) {
		if i.State >= segment.Head {
			i.LiveBlocks, i.LiveBytes, i.DroppedBytes, i.Flags = blocks, bytes, 0, i.Flags&^segment.Stale
			i.Repeats = repeats
		}
		counted = *i
	})
	return counted, nil
}
