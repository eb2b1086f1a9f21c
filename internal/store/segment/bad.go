package segment

import (
	"sync"
	"sync/atomic"

	"github.com/google/btree"

	"dedupvol/allocator"
	"dedupvol/internal/store/wire"
)

// maxBadBlocks bounds the list when a whole device goes bad. Beyond it, the
// segment of a bad block is closed instead.
const maxBadBlocks = 64 << 10

// BadBlocks lists the blocks that failed verification, so that no write is
// deduplicated onto one. A block stays listed until it reads well or its
// segment is freed. It is safe for concurrent use.
type BadBlocks struct {
	table *Table
	// found is called, without the lock, for each block that is new to the list.
	found func(allocator.Address, error)

	mu     sync.Mutex
	blocks *btree.BTreeG[badBlock]
	owned  int
	listed atomic.Bool
}

type badBlock struct {
	at    allocator.Address
	owned bool // false once healed or dead
}

// NewBadBlocks returns an empty list.
func NewBadBlocks(table *Table, found func(allocator.Address, error)) *BadBlocks {
	return &BadBlocks{table: table, found: found, blocks: btree.NewG(32, func(a, b badBlock) bool { return a.at < b.at })}
}

// put is called with mu held.
func (b *BadBlocks) put(block badBlock) {
	if old, _ := b.blocks.ReplaceOrInsert(block); old.owned {
		b.owned--
	}
	if block.owned {
		b.owned++
	}
	b.listed.Store(true)
}

// Add lists a live block.
func (b *BadBlocks) Add(at allocator.Address, cause error) {
	b.mu.Lock()
	known := b.blocks.Has(badBlock{at: at})
	fits := known || b.blocks.Len() < maxBadBlocks
	if fits {
		b.put(badBlock{at, true})
	}
	b.mu.Unlock()
	if !fits {
		b.table.Update(at, func(i *Info) { i.Flags |= Closed })
	} else if !known {
		b.found(at, cause)
	}
}

// Has reports whether a block is listed.
func (b *BadBlocks) Has(at allocator.Address) bool {
	if !b.listed.Load() {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.blocks.Has(badBlock{at: at})
}

// Disown notes that nothing uses a listed block any longer.
func (b *BadBlocks) Disown(at allocator.Address) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.blocks.Has(badBlock{at: at}) {
		b.put(badBlock{at: at})
	}
}

// Forget takes the blocks that start in a range off the list, and reports
// whether there were any.
func (b *BadBlocks) Forget(e allocator.Extent) bool {
	if !b.listed.Load() {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	var inside []badBlock
	b.blocks.AscendRange(badBlock{at: e.Start}, badBlock{at: e.End}, func(block badBlock) bool {
		inside = append(inside, block)
		return true
	})
	for _, block := range inside {
		if b.blocks.Delete(block); block.owned {
			b.owned--
		}
	}
	b.listed.Store(b.blocks.Len() > 0)
	return len(inside) > 0
}

// Count returns how many listed blocks may still have owners.
func (b *BadBlocks) Count() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.owned
}

// Owned returns in order up to so many of those, from an address on.
func (b *BadBlocks) Owned(from allocator.Address, limit int) (owned []allocator.Address) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.blocks.AscendGreaterOrEqual(badBlock{at: from}, func(block badBlock) bool {
		if block.owned {
			owned = append(owned, block.at)
		}
		return len(owned) < limit
	})
	return owned
}

// Encode returns, for each block in a segment that the checkpoint knows, its
// address and whether it is owned.
func (b *BadBlocks) Encode() []byte {
	b.mu.Lock()
	defer b.mu.Unlock()
	var w wire.Writer
	b.blocks.Ascend(func(block badBlock) bool {
		if b.table.Get(block.at).State >= Head {
			wire.Put(&w, block.at)
			w.Bool(block.owned)
		}
		return true
	})
	return w.Data
}

// Decode adds what Encode returned.
func (b *BadBlocks) Decode(data []byte) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	r := wire.NewReader(data)
	for r.More() {
		b.put(badBlock{wire.Get[allocator.Address](r), r.Bool()})
	}
	return r.Err()
}
