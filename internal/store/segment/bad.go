package segment

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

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
	owned  map[allocator.Address]bool // false once healed or dead
	listed atomic.Bool
}

// NewBadBlocks returns an empty list.
func NewBadBlocks(table *Table, found func(allocator.Address, error)) *BadBlocks {
	return &BadBlocks{table: table, found: found, owned: map[allocator.Address]bool{}}
}

// Add lists a live block.
func (b *BadBlocks) Add(at allocator.Address, cause error) {
	b.mu.Lock()
	_, known := b.owned[at]
	fits := known || len(b.owned) < maxBadBlocks
	if fits {
		b.owned[at] = true
		b.listed.Store(true)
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
	_, known := b.owned[at]
	return known
}

// Disown notes that nothing uses a listed block any longer.
func (b *BadBlocks) Disown(at allocator.Address) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.owned[at] {
		b.owned[at] = false
	}
}

// Forget takes the blocks that start in a range off the list.
func (b *BadBlocks) Forget(e allocator.Extent) {
	b.mu.Lock()
	defer b.mu.Unlock()
	maps.DeleteFunc(b.owned, func(at allocator.Address, _ bool) bool { return e.Contains(at) })
}

// Owned returns in order the listed blocks that may still have owners.
func (b *BadBlocks) Owned() (owned []allocator.Address) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for at, is := range b.owned {
		if is {
			owned = append(owned, at)
		}
	}
	slices.Sort(owned)
	return owned
}

// Encode returns, for each block in a segment that the checkpoint knows, its
// address and whether it is owned.
func (b *BadBlocks) Encode() []byte {
	b.mu.Lock()
	defer b.mu.Unlock()
	var w wire.Writer
	for _, at := range slices.Sorted(maps.Keys(b.owned)) {
		if b.table.Get(at).State >= Head {
			wire.Put(&w, at)
			w.Bool(b.owned[at])
		}
	}
	return w.Data
}

// Decode adds what Encode returned.
func (b *BadBlocks) Decode(data []byte) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	r := wire.NewReader(data)
	for r.More() {
		at := wire.Get[allocator.Address](r)
		b.owned[at] = r.Bool()
		b.listed.Store(true)
	}
	return r.Err()
}
