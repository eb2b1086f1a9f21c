// Package reading reads the blocks of volumes and snapshots: from the data cache or the
// devices, ahead of clients that read in sequence, and from elsewhere when a copy is bad.
//
// Invariants:
//   - Every block is verified against the checksum in the block map, wherever it came from.
//   - A read takes no lock that a writer or a checkpoint holds.
//   - No address is used outside an epoch, so AwaitReaders tells when old ones are out of use.
package reading

import (
	"bytes"
	"errors"
	"sync"
	"sync/atomic"

	"dedupvol/allocator"
	"dedupvol/dedup"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/heat"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/datacache"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/segment"
)

// ErrWouldWait ends an attempt that was asked not to wait.
var ErrWouldWait = errors.New("would wait")

// Env is what a Reader may touch.
type Env struct {
	Media    *media.Set
	Log      *segment.Log
	Map      *blockmap.Map
	Index    *dedup.Index
	Bad      *segment.BadBlocks
	Accounts *space.Accounts
	Jobs     *jobs.Scheduler
	// Cache holds the cache for devices that have no page cache, once ProvideCache has made
	// one of CacheBytes.
	Cache      *atomic.Pointer[datacache.Cache]
	CacheBytes int64
	// HealingIsPossible is told that a bad block has a good twin. It must not wait.
	HealingIsPossible func()
}

// Reader is what the reads of one pool share. It is safe for concurrent use.
type Reader struct {
	Env
	// Errors counts the reads that failed.
	Errors atomic.Uint64
	// Heat counts the reads of clients who come back to the same data.
	Heat heat.Map

	epochs       epochs
	fetches      fetches
	scans        atomic.Int32  // that are being read ahead of
	readingAhead chan struct{} // has a token for each chunk under way
}

// New returns a Reader.
func New(env Env) *Reader {
	return &Reader{Env: env, fetches: fetches{blocks: map[allocator.Address]chan struct{}{}}, readingAhead: make(chan struct{}, aheadChunks)}
}

func (rd *Reader) dataCache() *datacache.Cache { return rd.Cache.Load() }

// ProvideCache takes the cache's memory, unless it is there or not wanted.
func (rd *Reader) ProvideCache() error {
	if rd.dataCache() != nil || rd.CacheBytes < 0 {
		return nil
	}
	cache, err := datacache.New(rd.CacheBytes)
	if err == nil {
		rd.Cache.Store(cache)
	}
	return err
}

// CacheStats returns the data cache's figures, which are zero if there is none.
func (rd *Reader) CacheStats() datacache.Stats {
	if cache := rd.dataCache(); cache != nil {
		return cache.Stats()
	}
	return datacache.Stats{}
}

// Close gives the cache's memory back.
func (rd *Reader) Close() error {
	if cache := rd.dataCache(); cache != nil {
		return cache.Close()
	}
	return nil
}

// Enter keeps the segments that exist now from being freed, until RUnlock on the result.
func (rd *Reader) Enter() *sync.RWMutex { return rd.epochs.enter() }

// AwaitReaders returns once no read can hold an address in some freed extents, and then forgets
// what is known of the blocks there. Calls must not overlap.
func (rd *Reader) AwaitReaders(freed []allocator.Extent) {
	rd.epochs.advance()
	for _, e := range freed {
		rd.Heat.Set(e.Start, 0)
		if rd.Bad.Forget(e); rd.dataCache() != nil {
			rd.dataCache().Forget(e)
		}
	}
}

// Compare reads some stored blocks, and returns the addresses of those that have no copy
// equal to their share of want. It skips holes. The caller has entered an epoch.
func (rd *Reader) Compare(refs []block.Ref, want []byte, noWait bool) (differing []allocator.Address, err error) {
	r := reads.Get().(*read)
	defer reads.Put(r)
	if !rd.Log.Gather(&r.gather, refs, segment.Fetch{NoWait: noWait, Uncached: true}) {
		return nil, ErrWouldWait
	}
	for i, ref := range refs {
		equal := func(plain []byte) error {
			if !bytes.Equal(plain, want[i*block.Size:][:block.Size]) {
				return block.ErrFingerprint
			}
			return nil
		}
		if stored := r.gather.Stored[i]; ref.IsHole() || stored != nil && rd.Log.Codec.Decode(r.plain[:], stored) == nil && equal(r.plain[:]) == nil {
			continue
		}
		if _, err := rd.Log.Recover(r.plain[:], ref.Address, ref.Length, equal); err != nil {
			if differing = append(differing, ref.Address); rd.isDamage(ref.Address, err) {
				rd.Bad.Add(ref.Address, err)
			}
		}
	}
	return differing, nil
}
