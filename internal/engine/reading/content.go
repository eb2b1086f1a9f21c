package reading

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"

	"dedupvol/allocator"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

// These serve replication, which knows blocks by their content.

// summaryBlocks is how many blocks at least must lie in one segment for its summary to be cheaper to
// read than they are.
const summaryBlocks = 8

// Describer finds the fingerprints and the stored forms of a Stream's blocks. It serves one goroutine.
type Describer struct {
	stream *Stream
	// The summary that was read last, which the next batch probably needs too.
	salt    segment.Salt
	summary []segment.Location
	hasher  block.Hasher
	scratch [ExportParts][block.ScratchBytes]byte
}

// Describe returns a Describer for st.
func (st *Stream) Describe() *Describer { return &Describer{stream: st} }

// Block is one of a Stream's blocks.
type Block struct {
	Offset block.Offset
	// Ref is where it was stored in some era of the map, unless Era is 0. That saves looking it up again.
	Ref block.Ref
	Era blockmap.Era
	// Fingerprint is set by Describe, which also makes a hole of Ref if the block is all zeroes.
	Fingerprint block.Fingerprint
}

// inBatches enters an epoch for each batch of some ascending blocks, and calls use with where
// those are stored now.
func (d *Describer) inBatches(blocks []Block, use func(r *read, batch []Block, refs []block.Ref) error) error {
	r := reads.Get().(*read)
	defer reads.Put(r)
	defer r.gather.Release()
	one := func(batch []Block) error {
		defer d.stream.reader.epochs.enter().RUnlock()
		era := d.stream.reader.Map.Era()
		for i := 0; i < len(batch); {
			if batch[i].Era == era {
				r.refs[i] = batch[i].Ref
				i++
				continue
			}
			end := i + 1
			for end < len(batch) && batch[end].Offset == batch[end-1].Offset+1 {
				end++
			}
			if err := d.stream.mapBlocks(batch[i].Offset, r.refs[i:end], false); err != nil {
				return err
			}
			i = end
		}
		for i := range batch {
			batch[i].Ref, batch[i].Era = r.refs[i], era
		}
		return use(r, batch, r.refs[:len(batch)])
	}
	for batch := range slices.Chunk(blocks, readBlocksAtOnce) {
		if err := one(batch); err != nil {
			return err
		}
	}
	return nil
}

// beyondEnd returns how many bytes of the block at an offset lie beyond the stream's end.
// An unfinished shrink can leave data there, which is not part of the content.
func (d *Describer) beyondEnd(at block.Offset) int {
	return int(min(max(0, (at+1).Bytes()-d.stream.size.Load()), block.Size))
}

// load reads and verifies the blocks that are not holes, and calls visit with each. stored is
// nil unless it is at hand and holds exactly plain.
func (d *Describer) load(r *read, blocks []Block, refs []block.Ref, how segment.Fetch, visit func(i int, plain, stored []byte)) error {
	rd := d.stream.reader
	rd.Log.Gather(&r.gather, refs, how)
	for i, ref := range refs {
		plain, stored := r.plain[:], r.gather.Stored[i]
		if ref.IsHole() {
			continue
		}
		if stored != nil && rd.Log.Codec.Verbatim(ref.Length) && d.beyondEnd(blocks[i].Offset) == 0 && rd.Log.Codec.Verify(stored, stored, ref.Sum) == nil {
			visit(i, stored, stored) // that saves a copy
			continue
		}
		if stored == nil || rd.Log.Codec.Verify(plain, stored, ref.Sum) != nil {
			if err := rd.salvage(ref, plain); err != nil {
				return fmt.Errorf("reading %s at byte %d: %w", d.stream.name, blocks[i].Offset.Bytes(), err)
			}
			stored = nil
		}
		if n := d.beyondEnd(blocks[i].Offset); n > 0 {
			clear(plain[block.Size-n:])
			stored = nil
		}
		visit(i, plain, stored)
	}
	return nil
}

// Describe completes some ascending blocks that have no fingerprints yet. It takes those from the
// segments' summaries where that is cheaper than reading the blocks, so it does best with thousands.
func (d *Describer) Describe(blocks []Block) error {
	if err := d.inBatches(blocks, func(*read, []Block, []block.Ref) error { return nil }); err != nil {
		return err
	}
	for _, group := range d.groupBySegment(blocks) {
		d.describeBySummary(group)
	}
	return d.inBatches(blocks, func(r *read, batch []Block, refs []block.Ref) error {
		for i := range batch {
			if batch[i].Fingerprint != (block.Fingerprint{}) {
				refs[i] = block.Ref{}
			}
		}
		return d.load(r, batch, refs, segment.Fetch{}, func(i int, plain, _ []byte) {
			if batch[i].Fingerprint = d.hasher.Fingerprint(plain); block.IsZero(plain) {
				batch[i] = Block{Offset: batch[i].Offset}
			}
		})
	})
}

// groupBySegment returns the blocks of each segment whose summary is worth reading. It starts
// the reads of those summaries and of all other blocks, so that Describe waits for the devices once.
func (d *Describer) groupBySegment(blocks []Block) (groups [][]*Block) {
	rd, r := d.stream.reader, reads.Get().(*read)
	defer reads.Put(r)
	defer rd.epochs.enter().RUnlock()
	era, bySegment := rd.Map.Era(), map[allocator.Extent][]*Block{}
	for i := range blocks {
		if b := &blocks[i]; b.Era == era && !b.Ref.IsHole() && d.beyondEnd(b.Offset) == 0 {
			e := rd.Log.Table.Extent(b.Ref.Address)
			bySegment[e] = append(bySegment[e], b)
		}
	}
	var single []block.Ref
	for _, e := range slices.SortedFunc(maps.Keys(bySegment), func(a, b allocator.Extent) int { return cmp.Compare(a.Start, b.Start) }) {
		switch info, group := rd.Log.Table.Get(e.Start), bySegment[e]; {
		case info.Salt == d.salt:
			groups = slices.Insert(groups, 0, group)
		case len(group) >= max(summaryBlocks, int(info.SummaryPages)/2):
			groups = append(groups, group)
			rd.Log.PrefetchSummary(e.Start)
		default:
			for _, b := range group {
				single = append(single, b.Ref)
			}
		}
	}
	rd.Log.PrefetchAll(&r.gather, single, segment.Preferred)
	return groups
}

// describeBySummary gives fingerprints to some blocks of one segment, unless they may have left it.
func (d *Describer) describeBySummary(group []*Block) {
	rd, at := d.stream.reader, group[0].Ref.Address
	defer rd.epochs.enter().RUnlock()
	if group[0].Era != rd.Map.Era() {
		return
	}
	if salt := rd.Log.Table.Get(at).Salt; salt != d.salt {
		d.summary, _ = rd.Log.Summary(rd.Log.Table.Extent(at).Start) // the blocks stand in for a damaged page
		d.salt = salt
	}
	for _, b := range group {
		b.Fingerprint = segment.FingerprintAt(d.summary, b.Ref.Address)
	}
}

// ExportParts is how many parts Export reads side by side, so that some are verified while
// the devices work on others.
const ExportParts = 4

// Export calls visit with the form in which each block that is not a hole travels to another pool.
// The blocks are cut into consecutive parts. Those of one part come in order, and the parts may come
// at the same time. The bytes are valid only during the call, which must not wait.
func (d *Describer) Export(blocks []Block, visit func(part int, exported []byte)) error {
	const leastBlocks = 64
	log := d.stream.reader.Log
	parts := slices.Collect(slices.Chunk(blocks, max(leastBlocks, (len(blocks)+ExportParts-1)/ExportParts)))
	return log.Media.EachUpTo(len(parts), ExportParts, func(part int) error {
		return d.inBatches(parts[part], func(r *read, batch []Block, refs []block.Ref) error {
			return d.load(r, batch, refs, segment.Fetch{Once: true}, func(_ int, plain, stored []byte) {
				visit(part, log.Codec.Export(d.scratch[part][:], plain, stored))
			})
		})
	})
}

// Prefetch starts reading those of some described blocks that Export would fetch one by one.
// Blocks that were written at random lie side by side if enough are taken together.
func (d *Describer) Prefetch(lists [][]Block) {
	rd, r := d.stream.reader, reads.Get().(*read)
	defer reads.Put(r)
	defer rd.epochs.enter().RUnlock()
	var scattered []block.Ref
	era := rd.Map.Era()
	for _, blocks := range lists {
		for i, b := range blocks {
			inSequence := i > 0 && blocks[i-1].Ref.End() == b.Ref.Address || i+1 < len(blocks) && b.Ref.End() == blocks[i+1].Ref.Address
			if b.Era == era && !inSequence {
				scattered = append(scattered, b.Ref)
			}
		}
	}
	rd.Log.PrefetchAll(&r.gather, scattered, segment.Preferred)
}

var batches = sync.Pool{New: func() any { return new(block.Batch) }}

// Fetch looks for blocks by their fingerprints, among the stored ones that accept
// allows. It reads each that it finds into its share of out, proves it by its hash, and
// sets its share of found.
func (rd *Reader) Fetch(out []byte, found []bool, fingerprints []block.Fingerprint, accept func(*segment.Entry) bool) {
	r, batch := reads.Get().(*read), batches.Get().(*block.Batch)
	defer reads.Put(r)
	defer batches.Put(batch)
	defer rd.epochs.enter().RUnlock()
	search := rd.Index.NewSearch(func(l *segment.Location) bool {
		return rd.Log.Table.Get(l.Address).Salt == l.Page.Salt && !rd.Bad.Has(l.Address) && accept(&l.Entry)
	})
	defer search.Close()
	for first := 0; first < len(fingerprints); first += block.BatchBlocks {
		wanted := fingerprints[first:min(len(fingerprints), first+block.BatchBlocks)]
		refs, hits := r.refs[:len(wanted)], 0
		for i := range wanted {
			var at segment.Location
			if refs[i], found[first+i] = (block.Ref{}), false; search.Find(&wanted[i], &at) {
				refs[i], hits = block.Ref{Address: at.Address, Length: at.Length}, hits+1
			}
		}
		if hits == 0 {
			continue
		}
		rd.Log.Gather(&r.gather, refs, segment.Fetch{})
		batch.Load(rd.Log.Codec, r.gather.Stored)
		for i, ref := range refs {
			if plain := out[(first+i)*block.Size:][:block.Size]; batch.Plain[i] != nil && batch.Fingerprints[i] == wanted[i] {
				found[first+i] = copy(plain, batch.Plain[i]) > 0
			} else if !ref.IsHole() {
				_, err := rd.Log.Recover(plain, ref.Address, ref.Length, wanted[i].Check)
				if found[first+i] = err == nil; err != nil && rd.isDamage(ref.Address, err) {
					rd.Bad.Add(ref.Address, err)
				}
			}
		}
	}
}
