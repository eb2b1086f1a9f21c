// Package datacache keeps stored blocks in memory, by address, for devices that
// have no page cache.
//
// The memory is log-structured, after Rumble, Kejriwal and Ousterhout,
// "Log-structured Memory for DRAM-based Storage" (FAST 2014). A record is
// appended to one of three logs. A log is a queue of segments, and a segment is
// a chain of small seglets, so that compaction can give back a part of it. These
// segments have nothing to do with those on a device.
//
//   - Get returns the bytes of the last Put at that address, or misses. It
//     misses if a Forget since then covered any byte of the block.
//   - A record is in the index exactly when it is live.
//   - Records, index and tables lie in one mapping outside the Go heap, which is
//     no larger than the bound. No call after New allocates.
//   - The lock is held to copy one block, to clean or compact one segment, or to
//     search a fixed number of buckets.
//   - The same calls in the same order give the same results.
//
// Read memory.go, record.go and index.go for the structures, and clean.go for
// the choice of what stays.
package datacache

import (
	"fmt"
	"sync"

	"dedupvol/allocator"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/block"
)

// The bounds that New accepts.
const (
	MinBytes = 128 << 10
	MaxBytes = 1 << 42 // seglets are numbered in 32 bits
)

// Reason tells why a block was fetched.
type Reason uint8

const (
	// Asked is for a block that a client wanted, outside a sequential read.
	Asked Reason = iota
	// Scanned is for a block of a sequential read, or one that was read ahead.
	// Its first Get is the use that was foreseen, and does not make it hot.
	Scanned
)

// Stats describes a cache.
type Stats struct {
	Hits, Misses uint64 // of Get
	LiveBytes    int64  // the lengths of the blocks that Get would find
	TotalBytes   int64  // all of the memory, with the index
}

// Cache maps addresses to stored blocks. It is safe for concurrent use.
type Cache struct {
	mu sync.Mutex
	memory
	logs     [logKinds]log
	clock    int64     // the bytes ever put, by which age is told
	wasteful segmentID // the top of the stack of segments that are worth compacting
	stats    Stats
	moving   [block.MaxStoredBytes]byte // the block that cleaning or compaction is moving
}

// New returns an empty cache that takes at most that many bytes. The system
// provides the memory as it is first used.
func New(bytes int64) (*Cache, error) {
	if bytes < MinBytes || bytes > MaxBytes {
		return nil, fmt.Errorf("a data cache must have between %s and %s, not %s", fault.Size(MinBytes), fault.Size(MaxBytes), fault.Size(bytes))
	}
	m, err := mapMemory(int(bytes))
	if err != nil {
		return nil, fmt.Errorf("reserving %s of memory for the data cache: %w", fault.Size(bytes), err)
	}
	return &Cache{memory: m, stats: Stats{TotalBytes: int64(len(m.mapping))}}, nil
}

// Close gives the memory back. From then on the cache is empty and takes
// nothing in, so other calls may still be under way.
func (c *Cache) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stats.LiveBytes, c.stats.TotalBytes = 0, 0
	return c.unmap()
}

// Stats returns the cache's counters.
func (c *Cache) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.stats
}

// Get fills p with the block at an address, if the cache has one of just that
// length. Otherwise it leaves p alone and returns false.
func (c *Cache) Get(at allocator.Address, p []byte) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.find(at)
	if r == nowhere || c.header(r).length() != len(p) {
		c.stats.Misses++
		return false
	}
	c.stats.Hits++
	h := c.header(r)
	h.setState(min(h.state()+1, hot))
	c.readBlock(r, p)
	return true
}

// Has reports whether the cache has a block at an address. It does not count as
// a use of the block, nor as a hit or a miss.
func (c *Cache) Has(at allocator.Address) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.find(at) != nowhere
}

// Put copies a block of 1 to block.MaxStoredBytes bytes in, in place of any other at that
// address. It panics at any other length. Unless it is forgotten, a scanned
// block stays while later calls put about a fifth of the cache's size.
func (c *Cache) Put(at allocator.Address, stored []byte, how Reason) {
	if len(stored) == 0 || len(stored) > block.MaxStoredBytes {
		panic(fmt.Sprintf("datacache: a block of %d bytes", len(stored)))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for step := 0; !c.closed() && !c.hasRoom(); step++ {
		c.reclaim(step < patience)
		// Let others in between the steps.
		c.mu.Unlock()
		c.mu.Lock() //nolint:staticcheck // the deferred call unlocks it
	}
	if c.closed() {
		return
	}
	kind, s := askedLog, used
	if how == Scanned {
		kind, s = scannedLog, unused
	}
	if old := c.find(at); old != nowhere {
		if c.header(old).state() == hot || c.segmentOf(old).log == hotLog {
			s = hot
		}
		c.kill(old)
	}
	c.clock += int64(recordBytes(len(stored)))
	c.add(kind, at, stored, s)
}

// Forget drops every block that has a byte in the extent. Its cost follows the
// extent's length, up to that of one pass over the index. A Put that runs beside
// it may come before it or after.
func (c *Cache) Forget(e allocator.Extent) {
	if e.End <= e.Start {
		return
	}
	const bucketsPerLock = 128
	first, last := granuleOf(e.Start-min(e.Start, block.MaxStoredBytes-1)), granuleOf(e.End-1)
	for done, more := granule(0), true; more; done += bucketsPerLock {
		c.mu.Lock()
		count := min(last-first+1, granule(len(c.buckets)))
		for i := done; i < min(done+bucketsPerLock, count); i++ {
			if count == granule(len(c.buckets)) {
				c.killOverlapping(c.buckets[i], e)
			} else {
				c.killOverlapping(*c.bucket(first + i), e)
			}
		}
		more = done+bucketsPerLock < count
		c.mu.Unlock()
	}
}
