// Package blockmap is the versioned forward map: where is this block of this
// version of a disk?
//
// An entry holds from its consistency point until the next entry of its line
// and offset. A version sees the last entry at or before it or, if its line
// has none, what its origin sees.
//
// Invariants:
//   - A change that restores what an offset held when the consistency point
//     began leaves no entry. The Backlog prunes the same pair, and relocation
//     finds entries only through the Backlog.
//   - A cached page equals the runs overlaid with the write stores, except that
//     between a relocation's Apply and its Patch it may name the old copies. So does
//     a block that was sought.
package blockmap

import (
	"math"
	"sync"
	"sync/atomic"

	"dedupvol/allocator"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

// PageBlocks is how many blocks a page maps: 1 MiB of disk in 4 KiB of memory.
const PageBlocks = 256

// Page numbers a disk's pages.
type Page uint64

// PageOf returns the page that maps a block.
func PageOf(o block.Offset) Page { return Page(o / PageBlocks) }

// First returns the page's first block.
func (p Page) First() block.Offset { return block.Offset(p) * PageBlocks }

// Refs is a materialised page.
type Refs [PageBlocks]block.Ref

// Ancestry is a version followed by its origins, as snapshot.Tree gives it.
type Ancestry []snapshot.Version

// Entry is one row of the map.
type Entry struct {
	Line   snapshot.Line
	Offset block.Offset
	From   snapshot.CP
	Ref    block.Ref
}

// Record returns the entry as a row. The device shares a column with the
// checksum, which is random anyway, so that it does not widen the offsets.
//
//	key    line | offset | from
//	value  offset on the device | stored length | device << 32 | checksum
func (e Entry) Record() lsm.Record {
	return lsm.Record{
		Key:   lsm.Key{uint64(e.Line), uint64(e.Offset), uint64(e.From)},
		Value: [3]uint64{uint64(e.Ref.Address.Offset()), uint64(e.Ref.Length), uint64(e.Ref.Address.Device())<<32 | uint64(e.Ref.Sum)},
	}
}

func refOf(r *lsm.Record) block.Ref {
	return block.Ref{
		Address: allocator.At(allocator.DeviceID(r.Value[2]>>32), int64(r.Value[0])),
		Sum:     block.Checksum(r.Value[2]), Length: uint16(min(r.Value[1], block.MaxStoredBytes)),
	}
}

func entryOf(r *lsm.Record) Entry {
	return Entry{snapshot.Line(r.Key[0]), block.Offset(r.Key[1]), snapshot.CP(r.Key[2]), refOf(r)}
}

// scan returns a cursor over a line's entries for the pages in [first, end).
func scan(v *lsm.View, line snapshot.Line, first, end Page) *lsm.Cursor {
	return v.Scan(lsm.Key{uint64(line), uint64(first.First())}, lsm.Key{uint64(line), uint64(end.First() - 1), math.MaxUint64})
}

// NewTable returns an empty table for a Map. It is the one table that no read can do without.
func NewTable(env lsm.Env) *lsm.Table {
	return lsm.New(lsm.Schema{
		Name: "block map", Worth: blob.Vital, GroupColumns: 2, StampColumn: 2, UnitGroups: PageBlocks,
		Unit: func(k lsm.Key) lsm.Unit { return lsm.Unit{k[0], k[1] / PageBlocks} },
	}, env)
}

// Map is safe for concurrent use, but callers serialise Write and Freeze.
type Map struct {
	table *lsm.Table
	folds atomic.Uint64
	// relocations counts the calls of Patch and DropCache that have ended.
	relocations atomic.Uint64

	mu             sync.Mutex
	active, frozen *writeStore
	cache          cache
	seeks          seeks
	// generation changes when a view taken earlier, overlaid with the write
	// stores, no longer gives the present map.
	generation uint64
}

// New returns the map that table holds.
func New(table *lsm.Table, cacheBytes int64) *Map {
	m := &Map{table: table, active: newWriteStore(), frozen: newWriteStore(), cache: newCache(cacheBytes)}
	m.seeks = newSeeks(m.cache.limit)
	return m
}

// recallOrPlan fills refs if they are in memory, and otherwise says whether to seek them.
func (m *Map) recallOrPlan(a Ancestry, first block.Offset, refs []block.Ref) (filled, seek bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	key := cacheKey{a[0], PageOf(first)}
	if page := m.cache.get(key); page != nil {
		copy(refs, page[first%PageBlocks:])
		return true, false
	}
	filled = m.seeks.recall(key, first, refs)
	return filled, !filled && m.seeks.isCheaper(key, len(refs), len(a))
}

// ReadNoWait is Read if that takes little time and waits for no device, and reports whether it was.
func (m *Map) ReadNoWait(a Ancestry, first block.Offset, refs []block.Ref) bool {
	filled, seek := m.recallOrPlan(a, first, refs)
	return filled || seek && m.seek(a, first, refs, true) == nil
}

// Read fills refs, which lie in one page.
func (m *Map) Read(a Ancestry, first block.Offset, refs []block.Ref) error {
	switch filled, seek := m.recallOrPlan(a, first, refs); {
	case filled:
		return nil
	case seek:
		return m.seek(a, first, refs, false)
	}
	key := cacheKey{a[0], PageOf(first)}
	b := pageBuilders.Get().(*pageBuilder)
	defer pageBuilders.Put(b)
	return m.consistently(func(v *lsm.View) error { return b.load(v, a, key.page) }, func() {
		page := m.cache.get(key)
		if page == nil {
			b.overlay(m, a, key.page)
			page = m.cache.insert(key)
			*page = b.refs
		}
		copy(refs, page[first%PageBlocks:])
	})
}

// consistently calls read on the runs without the lock, and then finish with the lock
// held. If a checkpoint or a move changed the runs in between it reads again, so the
// write stores that finish sees hold exactly what the runs lacked.
func (m *Map) consistently(read func(*lsm.View) error, finish func()) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for {
		generation := m.generation
		m.mu.Unlock()
		v := m.table.View()
		err := read(v)
		v.Release()
		m.mu.Lock()
		if err != nil {
			return err
		}
		if generation == m.generation {
			finish()
			return nil
		}
	}
}

// Write points blocks of one page of a line's head, which hold old, at refs.
func (m *Map) Write(line snapshot.Line, now snapshot.CP, first block.Offset, old, refs []block.Ref) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.active.write(pageKey{line, PageOf(first)}, now, int(first%PageBlocks), old, refs)
	key := cacheKey{snapshot.Version{Line: line, CP: snapshot.Head}, PageOf(first)}
	if page := m.cache.get(key); page != nil {
		copy(page[first%PageBlocks:], refs)
	}
	m.seeks.update(key, first, refs)
}

// Freeze sets the changes so far aside for Flush. A consistency point must end
// with it.
func (m *Map) Freeze() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.active, m.frozen = m.frozen, m.active
}

// Flush writes the frozen changes as runs.
func (m *Map) Flush() error {
	batch := m.table.NewBatch()
	for e := range m.frozen.all() {
		record := e.Record()
		batch.Add(&record)
	}
	if err := batch.Apply(); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.frozen = newWriteStore()
	m.generation++
	return nil
}

// Patch lets change bring every cached page in line with entries that were
// rewritten in the table.
func (m *Map) Patch(change func(Page, *Refs)) {
	const pagesPerLock = 32
	defer m.relocations.Add(1)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.generation++
	clear(m.seeks.sought)
	for i := 0; i < len(m.cache.slots); i++ {
		change(m.cache.slots[i].key.page, m.cache.slots[i].refs)
		if i%pagesPerLock == pagesPerLock-1 {
			m.mu.Unlock()
			m.mu.Lock() //nolint:staticcheck // lets readers in
		}
	}
}

// DropCache forgets all cached pages.
func (m *Map) DropCache() {
	defer m.relocations.Add(1)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.generation++
	m.cache = newCache(int64(m.cache.limit) * cachedPageBytes)
	m.seeks = newSeeks(m.cache.limit)
}
