// Package pool wires the log, the three tables and the catalog into a pool of
// deduplicated volumes. All its methods are safe for concurrent use.
//
// Locks, in the order in which they are taken:
//
//	admin        one change to the devices or the migration at a time
//	reclaiming   one attempt to win space at a time
//	the Mover's  one relocation at a time
//	merging      shared by merges; exclusive keeps them out
//	checkpoints  one checkpoint at a time
//	writers      the log's order, the write stores and the catalog
//
// A read takes none of them, and a write only the last unless it must wait.
package pool

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/dedup"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/segment"
	"dedupvol/internal/store/wire"
	"dedupvol/migrate"
	"dedupvol/snapshot"
)

// The kinds of error, for errors.Is.
var (
	ErrInvalid          = fault.ErrInvalid
	ErrNotFound         = fault.ErrNotFound
	ErrExists           = fault.ErrExists
	ErrBusy             = fault.ErrBusy
	ErrIncomplete       = fault.ErrIncomplete
	ErrReadOnly         = fault.ErrReadOnly
	ErrNoSpace    error = syscall.ENOSPC
	ErrDamaged          = wire.ErrDamaged
	ErrNoLabel          = label.ErrNone
)

var errClosed = errors.New("the pool is closed")

const (
	// BlockSize is the unit of deduplication.
	BlockSize = block.Size
	// MaxVolumeBytes is the largest volume.
	MaxVolumeBytes = catalog.MaxVolumeBytes
	// MinDeviceBytes is the smallest device. A pool needs twice that in all.
	MinDeviceBytes = 16 << 20
	// DefaultCacheBytes holds the block map of 16 GiB of volume.
	DefaultCacheBytes = 64 << 20
)

// CheckName says why a text cannot name a volume, snapshot or device.
func CheckName(name string) error { return catalog.CheckName(name) }

// Member is a device offered to a pool.
type Member struct {
	Path   string        // for messages and listings only
	Device device.Device // nil if it could not be opened,
	Err    error         // and then why
}

// Options say how to run a pool.
type Options struct {
	// CacheBytes is the size of the block map's cache; 0 means the default.
	CacheBytes int64
	Logger     *slog.Logger
	// Background runs checkpoints, merges, cleaning and an interrupted
	// migration beside the callers. Without it, callers do what they need.
	Background bool
	// Degraded opens the pool read-only, even with devices missing.
	Degraded bool
	// AcceptJournalLoss opens the pool although a flushed frame is damaged,
	// and drops that frame and all after it.
	AcceptJournalLoss bool
	// Owned, if set, is asked before any request is answered. An error says
	// that another process has taken the pool over, and is final.
	Owned func() error

	tuning
}

// tuning lets tests make a pool small and repeatable. Zero means the default.
type tuning struct {
	random       func() uint64
	segmentBytes int64
	storeLimit   int
	prefixBits   int
	// interleave is called between the steps of long work, holding no lock
	// that a read or an unhindered write needs.
	interleave func()
}

// Progress is told how far long work has come. It may be nil.
type Progress func(doneBytes, totalBytes int64)

// Pool is an open pool.
type Pool struct {
	options     Options
	logger      *slog.Logger
	compression block.Compression
	secret      uint64
	poolID      label.PoolID
	continuity  uint64
	// format is that of the last checkpoint. It is guarded by checkpoints.
	format wire.Format

	media    media.Set
	space    *allocator.Allocator
	blobs    *blob.Store
	segments *segment.Table
	bad      *segment.BadBlocks
	log      *segment.Log
	blocks   *blockmap.Map
	backlog  *backlog.Backlog
	index    *dedup.Index
	mover    *migrate.Mover
	readers  epochs

	mapTable, backlogTable, indexTable *lsm.Table

	admin      sync.Mutex
	resizing   sync.Mutex // one volume at a time; taken first
	reclaiming sync.Mutex
	exhausted  exhaustion // guarded by reclaiming
	merging    sync.RWMutex

	checkpoints sync.Mutex
	stored      storedManifest
	mark        label.Mark
	undiscarded []allocator.Extent            // freed segments that still hold host storage
	tree        atomic.Pointer[snapshot.Tree] // as of the last checkpoint

	writers sync.Mutex
	catalog *catalog.Catalog
	layout  layout // changed under checkpoints too, so either lock reads it
	ledger  ledger
	// shrinking is the volume whose tail is being zeroed. It cannot be opened.
	shrinking *catalog.Image

	// generation changes, under writers, when a lookup in the index that was
	// made before may no longer hold.
	generation atomic.Uint64
	// pending weighs what the next checkpoint has to take in, and trimmed is
	// the trims' share of that.
	pending, trimmed atomic.Int64
	reserves         atomic.Pointer[reserves]
	// closedCleanly says that the last checkpoint record promises an empty
	// journal. The promise must be withdrawn before the log grows.
	closedCleanly atomic.Bool
	// journalLost says, in a degraded pool, that the volumes may lack writes.
	journalLost error

	counters counters
	work     work
	drain    atomic.Pointer[drain]
}

func (p *Pool) tables() [3]*lsm.Table { return [3]*lsm.Table{p.mapTable, p.backlogTable, p.indexTable} }

// writable returns why nothing can be changed, or nil.
func (p *Pool) writable() error {
	cause := p.media.Err()
	if cause == nil || errors.Is(cause, errClosed) || p.options.Degraded {
		return cause
	}
	advice := "mend the cause, then restart"
	if errors.Is(cause, syscall.ENOSPC) {
		advice = "if the file system under a device file is full, free space there; then restart"
	}
	err := fault.Newf(ErrReadOnly, "the pool is read-only after a failure: %w; what was flushed is safe; %s", cause, advice)
	p.work.failureLogged.Do(func() { p.logger.Error("the pool has gone read-only", "cause", cause, "advice", advice) })
	return err
}

// owned returns an error once another process has taken the pool over.
func (p *Pool) owned() error {
	if p.options.Owned == nil {
		return nil
	}
	err := p.options.Owned()
	if err != nil {
		p.media.Fail(err)
	}
	return err
}

// Continuity is the same in two openings of a pool exactly when no write that
// was answered has been lost in between.
func (p *Pool) Continuity() string { return fmt.Sprintf("%016x", p.continuity) }

func (p *Pool) interleave() {
	if p.options.interleave != nil {
		p.options.interleave()
	}
}

// Close makes everything durable and closes the devices. A migration stops, to
// resume when the pool is next served.
func (p *Pool) Close() error {
	if !p.work.stop() {
		return errClosed
	}
	p.checkpoints.Lock()
	defer p.checkpoints.Unlock()
	var err error
	if !p.options.Degraded && (!p.closedCleanly.Load() || p.pending.Load() > 0) {
		err = p.checkpointLocked(checkpointPlan{closing: true})
	}
	p.media.Fail(errClosed)
	for _, m := range p.layout.members {
		if m.device != nil {
			err = errors.Join(err, m.device.Close())
		}
	}
	return err
}
