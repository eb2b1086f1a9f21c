package core

import (
	"cmp"
	"errors"
	"slices"
	"sync"

	"dedupvol/backlog"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/reading"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

var (
	// errRaced ends a partial write whose block changed after it was read.
	errRaced = errors.New("block changed meanwhile")
	// errAgain sends a write back to its lookups.
	errAgain = errors.New("look up again")
)

// incoming is a block on its way in.
type incoming struct {
	sum         block.Checksum
	zero, found bool
	copy        segment.Location // if found
	stored      []byte           // once compressed
}

// Known is what a writer may know of its blocks already. Either list is empty, or has an item for each block.
type Known struct {
	// Fingerprints must have been computed from the very bytes that are written.
	Fingerprints []block.Fingerprint
	// Exported has the forms in which the blocks came from another pool, or nil for those that did not.
	Exported [][]byte
}

// From returns what is known of the blocks from the nth on.
func (k Known) From(n int) Known {
	return Known{k.Fingerprints[min(n, len(k.Fingerprints)):], k.Exported[min(n, len(k.Exported)):]}
}

// writeRequest is a write to whole blocks of one map page.
type writeRequest struct {
	first block.Offset
	count int
	data  []byte // nil makes them holes
	known Known
	// expect, if set, is what the one block must still hold.
	expect *block.Ref
	// unmetered lets it go over the quota.
	unmetered bool
	noWait    bool // return reading.ErrWouldWait rather than wait
}

// write is the scratch state of a writeRequest.
type write struct {
	writeRequest
	disk *Disk

	blocks       []incoming
	room         [blockmap.PageBlocks]incoming
	fingerprints [blockmap.PageBlocks]block.Fingerprint
	old, refs    blockmap.Refs
	zeroes       int
	packed       []byte
	record       []byte
	hasher       block.Hasher
	plains       [blockmap.PageBlocks][]byte // those that are not zero
	metering     metering
	hits         hitFilter
	usable       func(*segment.Location) bool // hits.usable, bound once
}

var writes = sync.Pool{New: func() any {
	w := new(write)
	w.usable = w.hits.usable
	return w
}}

// writeBlocks is the one path of all writes.
//
//  1. Load the map's entries and hash, with no lock.
//  2. Wait for room in the write stores and the log.
//  3. Look the fingerprints up and compress the misses, still with no lock.
//  4. Under the writers' lock, once: check the quota, append the misses, journal the
//     remap, and enter it into the volume's charge, the map and the Backlog.
//  5. Write out the frames that filled up.
func (d *Disk) writeBlocks(r writeRequest) error {
	w, n := writes.Get().(*write), r.count
	defer func() {
		clear(w.blocks)
		clear(w.plains[:n])
		w.disk, w.writeRequest, w.hits, w.metering = nil, writeRequest{}, hitFilter{}, metering{}
		writes.Put(w)
	}()
	w.disk, w.writeRequest, w.blocks = d, r, w.room[:n]
	// The map's entries are loaded now, so that the lock is not held for that.
	if r.noWait {
		if !d.core.stores.Map.ReadNoWait(d.ancestry, r.first, w.old[:n]) {
			return reading.ErrWouldWait
		}
	} else if err := d.core.stores.Map.Read(d.ancestry, r.first, w.old[:n]); err != nil {
		return err
	}
	w.hash()
	w.sum()
	if w.purpose() == space.Trimming && r.expect == nil && !slices.ContainsFunc(w.old[:n], func(r block.Ref) bool { return !r.IsHole() }) {
		return d.core.stores.Writable()
	}
	err := errAgain
	for errors.Is(err, errAgain) {
		err = w.meter(w.attempt())
	}
	if d.core.writeOut(); !r.noWait {
		d.core.stores.Log.AwaitRoom()
	}
	return cmp.Or(err, d.core.stores.Owned())
}

// writeOut has the frames that filled up written.
func (c *Core) writeOut() {
	if c.stores.Log.NeedsWriter() {
		c.tasks.write.Raise()
		c.tasks.write.Offer()
	}
}

func (w *write) plain(i int) []byte { return w.data[i*block.Size:][:block.Size] }

func (w *write) hash() {
	w.zeroes, w.packed = 0, w.packed[:0]
	plains := w.plains[:0]
	for i := range w.blocks {
		if b := &w.blocks[i]; w.data == nil || block.IsZero(w.plain(i)) {
			b.zero = true
			w.zeroes++
		} else {
			plains = append(plains, w.plain(i))
		}
	}
	if len(w.known.Fingerprints) >= len(w.blocks) {
		copy(w.fingerprints[:len(w.blocks)], w.known.Fingerprints)
		return
	}
	w.hasher.Fingerprints(w.fingerprints[:len(plains)], plains)
	// Spread them out to their blocks' places.
	for i, n := len(w.blocks)-1, len(plains)-1; n >= 0 && n < i; i-- {
		if !w.blocks[i].zero {
			w.fingerprints[i], n = w.fingerprints[n], n-1
		}
	}
}

// sum comes after hash, since an encrypted pool's checksums follow from the fingerprints.
func (w *write) sum() {
	for i := range w.blocks {
		if b := &w.blocks[i]; !b.zero {
			b.sum = w.disk.core.stores.Log.Codec.Sum(w.plain(i), &w.fingerprints[i])
		}
	}
}

func (w *write) purpose() space.Purpose {
	if w.zeroes == len(w.blocks) {
		return space.Trimming
	}
	return space.Writing
}

func (w *write) attempt() error {
	c := w.disk.core
	if w.noWait && c.mustWait(w.purpose()) {
		return reading.ErrWouldWait
	}
	overdraft, err := c.admit(w.purpose(), len(w.blocks))
	if err != nil {
		return err
	}
	generation := c.generation.Load()
	if err := w.lookUp(); err != nil {
		return err
	}
	c.writers.Lock()
	defer c.writers.Unlock()
	if generation != c.generation.Load() || !c.hasRoom(w.purpose(), overdraft) || w.noteRefusedHits() {
		return errAgain
	}
	return w.commit()
}

func (w *write) pack(i int) []byte {
	b := &w.blocks[i]
	if b.stored == nil {
		var exported []byte
		if i < len(w.known.Exported) {
			exported = w.known.Exported[i]
		}
		s := w.disk.core.stores
		if cap(w.packed)-len(w.packed) < block.ScratchBytes { // the blocks that are packed stay where they are
			w.packed = make([]byte, 0, max(2*cap(w.packed), block.ScratchBytes))
		}
		b.stored = s.Log.Codec.Encode(w.packed[len(w.packed):cap(w.packed)], w.plain(i), exported, &w.fingerprints[i], s.Settings().Compression)
		if !s.Log.Codec.Verbatim(uint16(len(b.stored))) {
			w.packed = w.packed[:len(w.packed)+len(b.stored)]
		}
	}
	return b.stored
}

// commit is step 4.
func (w *write) commit() error {
	c, n := w.disk.core, len(w.blocks)
	old, refs := w.old[:n], w.refs[:n]
	if w.disk.closed.Load() {
		return errDiskClosed
	}
	if err := c.stores.Map.Read(w.disk.ancestry, w.first, old); err != nil {
		return err
	}
	if w.expect != nil && old[0] != *w.expect {
		return errRaced
	}
	page, err := w.checkQuota(old)
	if err != nil {
		return err
	}
	stored := 0
	for i := range w.blocks {
		b := &w.blocks[i]
		if b.zero {
			refs[i] = block.Ref{}
			continue
		}
		// Another write may have stored the same content since the lookup.
		shared := b.found && !c.stores.Bad.Has(b.copy.Address) && c.moves.admit(b.ref()) ||
			c.stores.Index.Recent(&w.fingerprints[i], &b.copy) && w.hits.usable(&b.copy) && c.moves.admit(b.ref())
		if !shared {
			if b.copy, err = c.stores.Log.AppendBlock(w.pack(i), &w.fingerprints[i], b.sum); err != nil {
				c.stores.Accounts.AddPending(int64(stored))
				return c.appendFailed(err)
			}
			c.stores.Index.Insert(&b.copy)
			stored++
		}
		refs[i] = b.ref()
	}
	c.moves.forward(w.first, old)
	c.moves.forward(w.first, refs)
	w.record = appendRemapRecord(w.record[:0], w.disk.image.Version.Line, w.first, refs)
	if err := c.stores.Log.AppendRecord(w.record, nil); err != nil {
		c.stores.Accounts.AddPending(int64(stored))
		return c.appendFailed(err)
	}
	c.charge(w.disk.image.Volume, page, w.first, old, refs)
	if weight := c.remap(w.disk.image, w.first, old, refs); w.purpose() == space.Trimming {
		c.stores.Accounts.AddTrimmed(weight)
	}
	c.counters.written.Add(uint64(n))
	c.counters.zero.Add(uint64(w.zeroes))
	c.counters.deduplicated.Add(uint64(n - w.zeroes - stored))
	if w.hits.sawBad {
		c.maintenance.HealingIsPossible()
	}
	return nil
}

func (b *incoming) ref() block.Ref {
	return block.Ref{Address: b.copy.Address, Sum: b.sum, Length: b.copy.Length}
}

// remap enters a change into the map and the Backlog together, and returns its
// weight. The caller holds writers.
func (c *Core) remap(image *catalog.Image, first block.Offset, old, refs []block.Ref) (weight int64) {
	line, now := image.Version.Line, c.catalog.Tree.Now()
	c.stores.Map.Write(line, now, first, old, refs)
	var added, removed int64
	for i, ref := range refs {
		at := first + block.Offset(i)
		if !ref.IsHole() || !old[i].IsHole() {
			weight++
		}
		if ref == old[i] {
			continue
		}
		if !old[i].IsHole() {
			c.stores.Backlog.Remove(backlog.Reference{Address: old[i].Address, Offset: at, Line: line, Length: old[i].Length}, now)
			removed++
		}
		if !ref.IsHole() {
			c.stores.Backlog.Add(backlog.Reference{Address: ref.Address, Offset: at, Line: line, Length: ref.Length}, now)
			added++
		}
	}
	image.AddMappedBlocks(added - removed)
	c.counters.added.Add(uint64(added))
	c.counters.removed.Add(uint64(removed))
	c.changed(max(1, weight))
	return weight
}

// changed notes work for the next checkpoint. The caller holds writers.
func (c *Core) changed(weight int64) {
	if c.stores.Accounts.Changed(weight); c.stores.Accounts.CheckpointDue() {
		c.tasks.checkpoint.Raise()
	}
}
