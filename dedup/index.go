// Package dedup finds a stored block by its BLAKE3 fingerprint, anywhere in a pool.
//
// The index maps a short prefix of the fingerprint to the summary page that
// lists the block. It is only a hint. A hit counts once all 256 bits match the
// summary, so a lost, stale or colliding entry costs space and never data.
//
// Invariants:
//   - The index may lack a block or list a dead one, but Find returns only a block
//     whose summary has the whole fingerprint.
//   - An inserted block can be found at every moment, unless the search is a Quick one
//     under a cap: Thaw drops it from memory only
//     after Flush has put it into the table.
package dedup

import (
	"encoding/binary"
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/internal/store/segment"
)

// PrefixBits is how much of a fingerprint the index keeps. With 100 TiB of
// distinct blocks, one new block in 600 costs a needless summary read.
const PrefixBits = 44

// Index is safe for concurrent use.
type Index struct {
	table *lsm.Table
	log   *segment.Log
	shift int
	pages [cachedPages]atomic.Pointer[summaryPage]
	// neighbours is nil unless the filters have a cap.
	neighbours *neighbours

	mu             sync.Mutex
	active, frozen *writeStore
}

// NewTable returns an empty table for an Index.
//
//	key  prefix | device | segment number | summary page << 8 | salt tag
func NewTable(env lsm.Env) *lsm.Table {
	return lsm.New(lsm.Schema{
		Name: "index", GroupColumns: 1,
		Unit: func(k lsm.Key) lsm.Unit { return lsm.Unit{k[0]} },
	}, env)
}

// New returns the index that table holds, keeping prefixBits of each fingerprint.
func New(table *lsm.Table, log *segment.Log, prefixBits int) *Index {
	return &Index{table: table, log: log, shift: 64 - prefixBits, active: new(writeStore), frozen: new(writeStore)}
}

// word returns the first 64 bits of a fingerprint, from which its prefix and its slot in
// the write store are taken.
func word(f *block.Fingerprint) uint64 { return binary.LittleEndian.Uint64(f[:]) }

func (x *Index) key(l *segment.Location) lsm.Key {
	return lsm.Key{
		word(&l.Fingerprint) >> x.shift, uint64(l.Page.Segment.Device()),
		uint64(l.Page.Segment.Offset() / x.log.Table.SegmentBytes()), uint64(l.Page.Number)<<8 | uint64(l.Page.Salt.Tag()),
	}
}

// page returns the summary page that a key points at, unless its segment has
// been freed since.
func (x *Index) page(k *lsm.Key) (segment.PageID, bool) {
	at := allocator.At(allocator.DeviceID(k[1]), int64(k[2])*x.log.Table.SegmentBytes())
	info := x.log.Table.Get(at)
	return segment.PageID{Segment: at, Salt: info.Salt, Number: uint16(k[3] >> 8)}, info.State != segment.Free && info.Salt.Tag() == uint8(k[3])
}

// Insert records a block that has just been stored.
func (x *Index) Insert(l *segment.Location) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.active.put(l)
}

// Recent finds a block among those inserted and not yet flushed.
func (x *Index) Recent(f *block.Fingerprint, found *segment.Location) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.active.get(f, found) || x.frozen.get(f, found)
}

// Freeze sets the recent blocks aside for Flush.
func (x *Index) Freeze() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.active, x.frozen = x.frozen, x.active
}

// Flush writes the frozen blocks as runs. Recent finds them until Thaw.
func (x *Index) Flush() error {
	// Batch.Put would sort them too, but would hold a whole record for each, and cut a full
	// store into two runs. Here the top of each prefix is put above the entry's number, and
	// those integers are sorted. Only ties need keys.
	entries := x.frozen.entries
	low := uint64(1)<<max(bits.Len(uint(len(entries))), x.shift) - 1
	order := make([]uint64, len(entries))
	for i := range entries {
		order[i] = word(&entries[i].Fingerprint)&^low | uint64(i)
	}
	slices.Sort(order)
	batch := x.table.NewBatch()
	var tied []lsm.Record
	for i, o := range order {
		if tied = append(tied, lsm.Record{Key: x.key(&entries[o&low])}); i+1 < len(order) && order[i+1]&^low == o&^low {
			continue
		}
		if len(tied) > 1 {
			slices.SortFunc(tied, func(a, b lsm.Record) int { return a.Key.Compare(&b.Key) })
		}
		for n := range tied {
			batch.Add(&tied[n])
		}
		tied = tied[:0]
	}
	return batch.Apply()
}

// Thaw drops the frozen blocks from memory, once Flush has put them into the table.
func (x *Index) Thaw() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.frozen.reset()
}

// Reducer returns the rule for merges: drop what points into freed segments.
func (x *Index) Reducer() lsm.Reducer {
	return func(group []lsm.Record, whole bool) []lsm.Record {
		if !whole {
			return group
		}
		return slices.DeleteFunc(group, func(r lsm.Record) bool {
			_, current := x.page(&r.Key)
			return !current
		})
	}
}

// Rewrite changes entries without going through the write store.
type Rewrite struct {
	*lsm.Batch
	index *Index
}

// NewRewrite begins a change.
func (x *Index) NewRewrite() Rewrite { return Rewrite{x.table.NewBatch(), x} }

// Insert adds a block. One whose fingerprint is not known is left out.
func (r Rewrite) Insert(l *segment.Location) {
	if l.Fingerprint != (block.Fingerprint{}) {
		r.Put(lsm.Record{Key: r.index.key(l)})
	}
}

// Delete removes a block whose segment stays in use.
func (r Rewrite) Delete(l *segment.Location) { r.Put(lsm.Record{Key: r.index.key(l), Tombstone: true}) }
