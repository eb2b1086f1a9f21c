// Package core reads and writes a pool's volumes, takes its checkpoints and
// recovers it. All its exported methods are safe for concurrent use.
//
// Its locks, which it never lends, in the order in which they are taken:
//
//	Resizing     a volume's: one change of its size, or snapshot, at a time
//	merging      shared by merges; exclusive keeps them out
//	checkpoints  one checkpoint at a time
//	writers      the log's order and the write stores
//	names        the catalog; never held during I/O
//
// A read takes none of them, and a write only writers unless it must wait. A
// job's step begins outside all of them.
package core

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/time/rate"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/dedup"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/clock"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
	"dedupvol/snapshot"
)

// ErrClosed is what a closed pool answers.
var ErrClosed = errors.New("the pool is closed")

// DefaultCacheBytes holds the block map of 16 GiB of volume.
const DefaultCacheBytes = 64 << 20

// DefaultDataCacheBytes is taken only if some device has no page cache.
const DefaultDataCacheBytes = 64 << 20

// Options say how to run a pool.
type Options struct {
	// CacheBytes is the size of the block map's cache; 0 means the default.
	CacheBytes int64
	// DataCacheBytes bounds the cache for devices that have no page cache. 0
	// means the default, and less than that none.
	DataCacheBytes int64
	Logger         *slog.Logger
	// Background chooses the executor of a server, which runs checkpoints, merges, cleaning
	// and an interrupted migration beside the callers. Without it, callers do what they need.
	Background bool
	// Degraded opens the pool read-only, even with devices missing.
	Degraded bool
	// Inspect says that the caller only wants to read. If a device is missing that is not
	// yet recorded as out, the pool then refuses all writes, so that the device stays current.
	Inspect bool
	// AcceptJournalLoss opens the pool although a flushed frame is damaged,
	// and drops that frame and all after it.
	AcceptJournalLoss bool
	// Owned, if set, is asked before any request is answered. Its error
	// is device.ErrInUse, and final, if another process has taken the pool over.
	Owned func() error
	// Tail, if set, keeps the answered writes that have not reached a device
	// when the process dies. The pool releases it, on failure too.
	Tail Tail
	// Witness, if set, remembers which devices the pool has gone on without.
	Witness members.Witness
	// Reopen, if set, opens a path again, to see whether a device has come back.
	Reopen func(path string) (device.Device, error)

	Tuning
}

// Tail is memory that outlives the process, but not the machine's boot.
type Tail interface {
	// Bytes returns at least segment.TailBytes, aligned to a page.
	Bytes() []byte
	// Release ends its use. needed says that the next opening should get it again.
	Release(needed bool)
}

// Tuning lets tests make a pool small and repeatable. Zero means the default.
type Tuning struct {
	Executor     jobs.Executor
	Clock        clock.Clock
	Random       func() uint64
	SegmentBytes int64
	StoreLimit   int
	PrefixBits   int
	// PortionRecords is the most records that a move rewrites in one checkpoint.
	PortionRecords int
	// FoldedLines is the fewest lines that are folded at once.
	FoldedLines int
}

// Stores are the structures that hold a pool. Each guards its own state. Only
// the core appends to the log or changes the write stores.
type Stores struct {
	Media    *media.Set
	Space    *allocator.Allocator
	Blobs    *blob.Store
	Segments *segment.Table
	Bad      *segment.BadBlocks
	Log      *segment.Log
	Map      *blockmap.Map
	Backlog  *backlog.Backlog
	Index    *dedup.Index

	MapTable, BacklogTable, IndexTable *lsm.Table

	Members  *members.Set
	Accounts *space.Accounts
	Jobs     *jobs.Scheduler
	Logger   *slog.Logger
}

// Tables returns those of the block map, the Backlog and the index.
func (s *Stores) Tables() [3]*lsm.Table {
	return [3]*lsm.Table{s.MapTable, s.BacklogTable, s.IndexTable}
}

// Maintenance is what the core needs from the work that moves blocks.
type Maintenance interface {
	// Reclaim wins space for a client who waits, and reports whether that is enough.
	Reclaim(why space.Purpose) (bool, error)
	// SpaceIsLow asks for cleaning. It does not wait.
	SpaceIsLow()
	// HealingIsPossible says that a bad block may have a good copy. It does not wait.
	HealingIsPossible()
}

// Core is an open pool.
type Core struct {
	Stores
	options     Options
	maintenance Maintenance
	poolID      label.PoolID
	settings    atomic.Pointer[Settings]
	secret      uint64
	continuity  uint64
	// openedAt is the checkpoint that the pool was opened at, until it takes another.
	openedAt uint64
	tailID   segment.TailID
	// journalLost says, in a degraded pool, that the volumes may lack writes.
	journalLost error
	inspection  inspection

	readers epochs
	merging sync.RWMutex

	checkpoints sync.Mutex
	stored      storedManifest
	format      wire.Format                   // of the checkpoint that the pool was opened at
	tree        atomic.Pointer[snapshot.Tree] // as of the last checkpoint
	// closedCleanly says that the last checkpoint record has the clean flag, which tells
	// an opening that there is no journal to replay. It must be cleared on the devices
	// before the log grows.
	closedCleanly atomic.Bool

	writers sync.Mutex
	moves   moves
	// generation is incremented, under writers, whenever an earlier lookup in the index
	// may have become wrong. A write that sees it change looks up again.
	generation atomic.Uint64

	// names guards the catalog. Its tree changes under writers too, so either
	// lock reads that.
	names   sync.Mutex
	catalog *catalog.Catalog

	scans        atomic.Int32  // that are being read ahead of
	readingAhead chan struct{} // has a token for each chunk under way
	zones        zones
	fetches      fetches
	lastWriter   atomic.Uint32 // the line of the last write in sequence

	watch members.Watch
	// welcoming lets one caller at a time look for the devices that are out. It is taken first.
	welcoming sync.Mutex
	// spreading orders the changes to the allocator's spread. It is taken last.
	spreading sync.Mutex
	losses    atomic.Uint32         // of devices
	refusal   atomic.Pointer[error] // why one that came back was not let in

	counters        counters
	tasks           struct{ write, checkpoint, merge *jobs.Task }
	failureLogged   sync.Once
	badBlocksLogged rate.Sometimes
}

// Writable returns why nothing can be changed, or nil.
func (c *Core) Writable() error {
	cause := c.Media.Err()
	if cause == nil || errors.Is(cause, ErrClosed) || c.readOnlyByChoice() {
		return cause
	}
	advice := "mend the cause, then restart"
	if errors.Is(cause, syscall.ENOSPC) {
		advice = "if the file system under a device file is full, free space there; then restart"
	}
	err := fault.Newf(fault.ErrReadOnly, "the pool is read-only after a failure: %w; what was flushed is safe; %s", cause, advice)
	c.failureLogged.Do(func() { c.Logger.Error("the pool has gone read-only", "cause", cause, "advice", advice) })
	return err
}

// owned returns an error once another process has taken the pool over.
func (c *Core) owned() error {
	if c.options.Owned == nil {
		return nil
	}
	err := c.options.Owned()
	if errors.Is(err, device.ErrInUse) {
		c.Media.Fail(err)
	}
	return err
}

// Continuity returns a token that stays the same from one opening of a pool to the next,
// unless a write that was answered may have been lost in between.
func (c *Core) Continuity() string { return fmt.Sprintf("%016x", c.continuity) }

// PoolID tells this pool from all others.
func (c *Core) PoolID() label.PoolID { return c.poolID }

// Degraded reports whether the pool was opened read-only, with devices missing.
func (c *Core) Degraded() bool { return c.options.Degraded }

// WithCatalog calls use, during which no volume or snapshot comes or goes. use
// may change only figures, and must not wait.
func (c *Core) WithCatalog(use func(*catalog.Catalog)) {
	c.names.Lock()
	defer c.names.Unlock()
	use(c.catalog)
}

// Close ends all jobs, makes everything durable and closes the devices.
func (c *Core) Close() error {
	c.Media.Patient.Store(false)
	if !c.Jobs.Stop() {
		return ErrClosed
	}
	c.sweepBriefly()
	c.checkpoints.Lock()
	defer c.checkpoints.Unlock()
	var err error
	if !c.readOnlyByChoice() && (!c.closedCleanly.Load() || c.Accounts.Pending() > 0) {
		err = c.checkpointLocked(checkpointPlan{closing: true})
	}
	c.Media.Fail(ErrClosed)
	if cache := c.dataCache(); cache != nil {
		err = errors.Join(err, cache.Close())
	}
	if c.options.Tail != nil {
		c.options.Tail.Release(!c.closedCleanly.Load() || err != nil)
	}
	return errors.Join(err, c.Members.Close())
}

// sweepBriefly spends up to half a second on finding the segments that deletions have
// affected. If it does not finish, the next opening has to count every segment.
func (c *Core) sweepBriefly() {
	if c.Accounts.History().DeletionsPending() && !c.readOnlyByChoice() && c.CatchUp() == nil {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second/2)
		defer cancel()
		_ = c.Accounts.Sweep(ctx) // the manifest says if it is left undone
	}
}

// Abandon ends all jobs and frees the memory outside the heap, and writes nothing. Tests
// use it to simulate the death of the process.
func (c *Core) Abandon() {
	c.Jobs.Stop()
	if cache := c.dataCache(); cache != nil {
		_ = cache.Close() // it only unmaps
	}
}
