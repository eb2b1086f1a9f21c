package stores

import (
	"cmp"
	"log/slog"
	"math/rand/v2"

	"dedupvol/dedup"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/store/clock"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/device"
)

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
	// Key unlocks an encrypted pool.
	Key members.Key
	// IndexBytes caps the memory of the index's filters; 0 means no cap. While they need
	// more, a write may miss a duplicate.
	IndexBytes int64
	// Background chooses the executor of a server, which runs checkpoints, merges, cleaning
	// and an interrupted migration beside the callers. Without it, callers do what they need.
	Background bool
	// Degraded opens the pool read-only, even with devices missing.
	Degraded bool
	// Inspect says that the caller only wants to read. If a device is missing that is not
	// yet recorded as out, or the pool was closed in an older format, it then refuses all writes.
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
	Crypt       crypt.Tuning
}

// withDefaults fills in what is zero.
func (o Options) withDefaults() Options {
	o.CacheBytes, o.DataCacheBytes = cmp.Or(o.CacheBytes, DefaultCacheBytes), cmp.Or(o.DataCacheBytes, DefaultDataCacheBytes)
	o.Logger, o.PrefixBits = cmp.Or(o.Logger, slog.New(slog.DiscardHandler)), cmp.Or(o.PrefixBits, dedup.PrefixBits)
	if o.Random == nil {
		o.Random = rand.Uint64 // ChaCha8, seeded by the kernel
	}
	if o.Executor == nil && o.Background {
		o.Executor = jobs.Server{}
	}
	o.Executor, o.Clock = cmp.Or[jobs.Executor](o.Executor, jobs.Command{}), cmp.Or[clock.Clock](o.Clock, clock.System{})
	return o
}
