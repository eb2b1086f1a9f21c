package core

import (
	"slices"
	"sync"

	"dedupvol/internal/store/block"
)

// BlockWrite is a write of one block, at an offset in bytes.
type BlockWrite = struct {
	Data   []byte
	Offset int64
}

// batchBlocks fills the widest vectors.
const batchBlocks = 16

// batch is the scratch state of TryWriteBlocks.
type batch struct {
	hasher       block.Hasher
	plains       [batchBlocks][]byte
	fingerprints [batchBlocks]block.Fingerprint
}

var batches = sync.Pool{New: func() any { return new(batch) }}

// TryWriteBlocks is TryWriteAt for several writes, in order, and returns how
// many succeeded before the first that did not. They are hashed together, and
// their lookups wait for memory together. A write that is not exactly one block
// does not succeed.
func (d *Disk) TryWriteBlocks(writes []BlockWrite) (done int) {
	if odd := slices.IndexFunc(writes, func(w BlockWrite) bool { return len(w.Data) != block.Size || w.Offset%block.Size != 0 }); odd >= 0 {
		writes = writes[:odd]
	}
	b := batches.Get().(*batch)
	defer batches.Put(b)
	for part := range slices.Chunk(writes, batchBlocks) {
		b.prepare(d.core, part)
		for i, w := range part {
			r := writeRequest{first: block.Offset(w.Offset / block.Size), count: 1, data: w.Data, known: Known{Fingerprints: b.fingerprints[i : i+1]}, noWait: true}
			if d.checkWrite(w.Offset, block.Size) != nil || d.writeBlocks(r) != nil {
				return done
			}
			d.tracker.NoteWrite(w.Offset, block.Size)
			done++
		}
	}
	return done
}

func (b *batch) prepare(c *Core, writes []BlockWrite) {
	plains, fingerprints := b.plains[:len(writes)], b.fingerprints[:len(writes)]
	for i, w := range writes {
		plains[i] = w.Data
	}
	b.hasher.Fingerprints(fingerprints, plains)
	clear(plains)
	search := c.stores.Index.NewSearch(nil)
	search.Prefetch(fingerprints)
	search.Close()
}
