package pool

import (
	"cmp"
	"errors"
	"slices"
	"sync"

	"dedupvol/backlog"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

var (
	// errWouldWait ends an attempt that was asked not to wait.
	errWouldWait = errors.New("would wait")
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

// write is the scratch state of one write to blocks of one map page.
type write struct {
	disk  *Disk
	first block.Offset
	data  []byte // whole blocks; nil makes them holes
	// expect, if set, is what the one block must still hold.
	expect *block.Ref
	hurry  bool // return errWouldWait rather than wait

	blocks       []incoming
	room         [blockmap.PageBlocks]incoming
	fingerprints [blockmap.PageBlocks]block.Fingerprint
	old, refs    blockmap.Refs
	zeroes       int
	packed       []byte
	record       []byte
	hasher       block.Hasher
	hits         hitFilter
	usable       func(*segment.Location) bool // hits.usable, bound once
}

var writes = sync.Pool{New: func() any {
	w := new(write)
	w.usable = w.hits.usable
	return w
}}

// writeBlocks writes n whole blocks of one map page.
//
//  1. Load the map page and hash, with no lock.
//  2. Wait for room in the write stores and the log.
//  3. Look the fingerprints up and compress the misses, still with no lock.
//  4. Under the writers' lock, once: append the misses, journal the remap, and
//     enter it into the map and the Backlog.
//  5. Write out the frames that filled up.
func (d *Disk) writeBlocks(first block.Offset, n int, data []byte, expect *block.Ref, hurry bool) error {
	w := writes.Get().(*write)
	defer func() {
		clear(w.blocks)
		w.disk, w.data, w.hits = nil, nil, hitFilter{}
		writes.Put(w)
	}()
	w.disk, w.first, w.data, w.expect, w.hurry, w.blocks = d, first, data, expect, hurry, w.room[:n]
	// The page is loaded now, so that the lock is not held for that.
	if !d.pool.blocks.TryRead(d.ancestry[0], first, w.old[:n]) {
		if hurry {
			return errWouldWait
		}
		if err := d.pool.blocks.Read(d.ancestry, first, w.old[:n]); err != nil {
			return err
		}
	}
	w.hash()
	if w.purpose() == trimming && expect == nil && !slices.ContainsFunc(w.old[:n], func(r block.Ref) bool { return !r.IsHole() }) {
		return d.pool.writable()
	}
	err := errAgain
	for errors.Is(err, errAgain) {
		err = w.attempt()
	}
	if p := d.pool; !hurry || !p.options.Background {
		p.log.WriteOut()
	} else if p.log.Queued() {
		p.work.write.raise()
	}
	return cmp.Or(err, d.pool.owned())
}

func (w *write) plain(i int) []byte { return w.data[i*block.Size:][:block.Size] }

func (w *write) hash() {
	w.zeroes, w.packed = 0, w.packed[:0]
	for i := range w.blocks {
		if b := &w.blocks[i]; w.data == nil || block.IsZero(w.plain(i)) {
			b.zero = true
			w.zeroes++
		} else {
			w.fingerprints[i], b.sum = w.hasher.Fingerprint(w.plain(i)), block.Sum(w.plain(i))
		}
	}
}

func (w *write) purpose() purpose {
	if w.zeroes == len(w.blocks) {
		return trimming
	}
	return writing
}

func (w *write) attempt() error {
	p := w.disk.pool
	if w.hurry && p.mustWait(w.purpose()) {
		return errWouldWait
	}
	overdraft, err := p.admit(w.purpose(), len(w.blocks))
	if err != nil {
		return err
	}
	generation := p.generation.Load()
	if err := w.lookUp(); err != nil {
		return err
	}
	p.writers.Lock()
	defer p.writers.Unlock()
	if generation != p.generation.Load() || !p.hasRoom(w.purpose(), overdraft) {
		return errAgain
	}
	return w.commit()
}

func (w *write) lookUp() error {
	if w.purpose() == trimming {
		return nil
	}
	p := w.disk.pool
	w.hits = hitFilter{pool: p}
	search := p.index.NewSearch(w.usable)
	defer search.Close()
	if len(w.blocks) > 1 {
		search.Prefetch(w.fingerprints[:len(w.blocks)])
	}
	for i := range w.blocks {
		b := &w.blocks[i]
		if b.zero {
			continue
		}
		if w.hurry && search.MayRead(&w.fingerprints[i]) {
			return errWouldWait
		}
		if b.found = search.Find(&w.fingerprints[i], &b.copy); !b.found {
			w.pack(i)
		}
	}
	return nil
}

func (w *write) pack(i int) []byte {
	b := &w.blocks[i]
	if b.stored == nil {
		w.packed = slices.Grow(w.packed, block.ScratchBytes)
		if b.stored = w.disk.pool.compression.Pack(w.packed[len(w.packed):cap(w.packed)], w.plain(i)); len(b.stored) < block.Size {
			w.packed = w.packed[:len(w.packed)+len(b.stored)]
		}
	}
	return b.stored
}

// commit is step 4.
func (w *write) commit() error {
	p, n := w.disk.pool, len(w.blocks)
	old, refs, move := w.old[:n], w.refs[:n], p.mover.Moving()
	if w.disk.closed {
		return errDiskClosed
	}
	if err := p.blocks.Read(w.disk.ancestry, w.first, old); err != nil {
		return err
	}
	if w.expect != nil && old[0] != *w.expect {
		return errRaced
	}
	stored := 0
	for i := range w.blocks {
		b := &w.blocks[i]
		if b.zero {
			refs[i] = block.Ref{}
			continue
		}
		// Another write may have stored the same content since the lookup.
		shared := b.found && !p.bad.Has(b.copy.Address) && move.Admit(b.ref()) ||
			p.index.Recent(&w.fingerprints[i], &b.copy) && w.hits.usable(&b.copy) && move.Admit(b.ref())
		if !shared {
			var err error
			if b.copy, err = p.log.AppendBlock(w.pack(i), &w.fingerprints[i], b.sum); err != nil {
				p.pending.Add(int64(stored))
				return p.appendFailed(err)
			}
			p.index.Insert(&b.copy)
			stored++
		}
		refs[i] = b.ref()
	}
	move.Forward(old)
	move.Forward(refs)
	w.record = appendRemapRecord(w.record[:0], w.disk.image.Version.Line, w.first, refs)
	if err := p.log.AppendRecord(w.record, nil); err != nil {
		p.pending.Add(int64(stored))
		return p.appendFailed(err)
	}
	if weight := p.remap(w.disk.image, w.first, old, refs); w.purpose() == trimming {
		p.trimmed.Add(weight)
	}
	p.counters.written += uint64(n)
	p.counters.zero += uint64(w.zeroes)
	p.counters.deduplicated += uint64(n - w.zeroes - stored)
	if w.hits.sawBad {
		p.work.healWanted.Store(true)
		p.work.clean.raise()
	}
	return nil
}

func (b *incoming) ref() block.Ref {
	return block.Ref{Address: b.copy.Address, Sum: b.sum, Length: b.copy.Length}
}

// remap enters a change into the map and the Backlog together, and returns its
// weight. The caller holds writers.
func (p *Pool) remap(image *catalog.Image, first block.Offset, old, refs []block.Ref) (weight int64) {
	line, now := image.Version.Line, p.catalog.Tree.Now()
	p.blocks.Write(line, now, first, old, refs)
	for i, ref := range refs {
		at := first + block.Offset(i)
		if !ref.IsHole() || !old[i].IsHole() {
			weight++
		}
		if ref == old[i] {
			continue
		}
		if !old[i].IsHole() {
			p.backlog.Remove(backlog.Reference{Address: old[i].Address, Offset: at, Line: line, Length: old[i].Length}, now)
			image.MappedBlocks--
			p.counters.removed++
		}
		if !ref.IsHole() {
			p.backlog.Add(backlog.Reference{Address: ref.Address, Offset: at, Line: line, Length: ref.Length}, now)
			image.MappedBlocks++
			p.counters.added++
		}
	}
	p.changed(max(1, weight))
	return weight
}

// changed notes work for the next checkpoint. The caller holds writers.
func (p *Pool) changed(weight int64) {
	p.ledger.changes++
	if p.pending.Add(weight) >= p.reserves.Load().storeLimit {
		p.work.checkpoint.raise()
	}
}

// hitFilter says which stored copies a write may share.
type hitFilter struct {
	pool   *Pool
	open   segment.PageID // its segment was last found to take hits
	sawBad bool
}

func (h *hitFilter) usable(l *segment.Location) bool {
	if h.pool.bad.Has(l.Address) {
		h.sawBad = true
		return false
	}
	if l.Page.Segment != h.open.Segment || l.Page.Salt != h.open.Salt {
		if info := h.pool.segments.Get(l.Address); info.State == segment.Free || info.Salt != l.Page.Salt || info.Flags&segment.Closed != 0 {
			return false
		}
		h.open = l.Page
	}
	return true
}
