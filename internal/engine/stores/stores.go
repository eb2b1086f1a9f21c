// Package stores makes the structures that hold a pool, and turns them into a manifest and
// back. It knows nothing of clients or the journal's records.
//
// Invariants:
//   - Each store guards its own state. Only the core appends to the log, changes the write
//     stores, or calls Commit.
//   - Open accepts a pool only if the devices that are there hold all that its manifest lists,
//     unless it is asked for a degraded one.
package stores

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/dedup"
	"dedupvol/internal/engine/audit"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/segment"
	"dedupvol/snapshot"
)

// Stores are the structures of one open pool. internal/pool gives each part of the engine
// those that it needs.
type Stores struct {
	Options Options // with the defaults filled in
	PoolID  label.PoolID

	Media    *media.Set
	Space    *allocator.Allocator
	Blobs    *blob.Store
	Segments *segment.Table
	Bad      *segment.BadBlocks
	Log      *segment.Log
	Map      *blockmap.Map
	Backlog  *backlog.Backlog
	Index    *dedup.Index
	Commands audit.Log

	MapTable, BacklogTable, IndexTable *lsm.Table
	// Tree has the versions that the tables hold: those of the last checkpoint.
	Tree atomic.Pointer[snapshot.Tree]

	Members  *members.Set
	Accounts *space.Accounts
	Jobs     *jobs.Scheduler
	Logger   *slog.Logger

	settings   atomic.Pointer[Settings]
	secret     uint64
	stored     storedManifest
	inspection inspection
	// spreading orders the changes to the allocator's spread. It is taken last.
	spreading       sync.Mutex
	losses          atomic.Uint32 // of devices
	failureLogged   sync.Once
	badBlocksLogged rate.Sometimes
}

func newStores(o Options, segmentBytes int64) *Stores {
	o = o.withDefaults()
	s := &Stores{Options: o, Logger: o.Logger, badBlocksLogged: rate.Sometimes{First: 10, Interval: 10 * time.Second}}
	s.Media = &media.Set{Guard: guard{s}, Runner: o.Executor, Clock: o.Clock}
	s.Jobs = jobs.New(jobs.Options{Logger: s.Logger, Executor: o.Executor, Clock: o.Clock, Writable: func() bool { return s.Writable() == nil }})
	s.Space, s.Segments = allocator.New(segmentBytes), segment.NewTable(segmentBytes)
	s.Blobs, s.Bad = blob.NewStore(s.Media, s.Space), segment.NewBadBlocks(s.Segments, s.foundBad)
	s.Members, s.Accounts = members.NewSet(s.Media, s.Logger, o.Random, o.Witness), space.NewAccounts(s.Space, s.Segments, s.Blobs, o.StoreLimit)
	env := lsm.Env{Store: s.Blobs, Random: o.Random}
	s.MapTable, s.BacklogTable, s.IndexTable = blockmap.NewTable(env), backlog.NewTable(env), dedup.NewTable(env)
	s.Map, s.Backlog = blockmap.New(s.MapTable, o.CacheBytes), backlog.Over(s.BacklogTable)
	return s
}

func (s *Stores) logEnv() segment.Env {
	return segment.Env{Media: s.Media, Space: s.Space, Table: s.Segments, Codec: block.Codec{Keys: s.Blobs.Keys}, Secret: s.secret, Random: s.Options.Random}
}

// assemble makes the parts that need the log.
func (s *Stores) assemble(log *segment.Log, tree *snapshot.Tree) {
	s.Log, s.Index = log, dedup.New(s.IndexTable, log, s.Options.PrefixBits)
	s.Index.CapFilters(s.Options.IndexBytes)
	s.Respread()
	s.Tree.Store(tree.Copy())
	s.Accounts.SizeReserves(s.Members.Layout(), s.stored.catalogBytes())
}

// Tables returns those of the block map, the Backlog and the index.
func (s *Stores) Tables() [3]*lsm.Table {
	return [3]*lsm.Table{s.MapTable, s.BacklogTable, s.IndexTable}
}

func (s *Stores) foundBad(at allocator.Address, cause error) {
	s.badBlocksLogged.Do(func() {
		s.Logger.Error("found a bad block; `dedupvol scrub` names its owners", "place", s.Media.Place(at), "cause", cause)
	})
	s.Accounts.AddPending(1) // so that the list is stored
}

// ResidentBytes returns the memory that grows with the data: filters, fence
// keys and the segment table.
func (s *Stores) ResidentBytes() int64 {
	bytes := s.Segments.ResidentBytes()
	for _, table := range s.Tables() {
		bytes += table.Stats().ResidentBytes
	}
	return bytes
}

// workingBytes covers the write stores, a move and a merge, with some slack for the
// garbage collector. The buffers of the log and of moves lie outside the heap.
const workingBytes = 72 << 20

// MemoryBudget returns what the pool's heap needs at present.
func (s *Stores) MemoryBudget() int64 {
	return workingBytes + s.Options.CacheBytes + s.ResidentBytes()*9/8
}
