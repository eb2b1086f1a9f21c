package reading

import (
	"fmt"
	"maps"
	"slices"
	"sync"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

// These serve replication, which knows blocks by their content.

// summaryBlocks is how many blocks must lie in one segment for its summary to be cheaper to
// read than they are.
const summaryBlocks = 8

// Describer finds the fingerprints and the stored forms of a Stream's blocks. It serves one goroutine.
type Describer struct {
	stream *Stream
	// The summary that was read last, which the next batch probably needs too.
	salt    segment.Salt
	summary []segment.Location
	hasher  block.Hasher
	scratch [block.ScratchBytes]byte
}

// Describe returns a Describer for st.
func (st *Stream) Describe() *Describer { return &Describer{stream: st} }

// Description is a block's fingerprint and stored length. It is zero for a hole.
type Description struct {
	Fingerprint block.Fingerprint
	Length      uint16
}

// inBatches enters an epoch for each batch of some ascending offsets, and calls use with
// what those are mapped to.
func (d *Describer) inBatches(offsets []block.Offset, use func(r *read, first int, refs []block.Ref) error) error {
	r := reads.Get().(*read)
	defer reads.Put(r)
	batch := func(first int, part []block.Offset) error {
		defer d.stream.reader.epochs.enter().RUnlock()
		for i, end := 0, 0; i < len(part); i = end {
			for end = i + 1; end < len(part) && part[end] == part[end-1]+1; {
				end++
			}
			if err := d.stream.mapBlocks(part[i], r.refs[i:end], false); err != nil {
				return err
			}
		}
		return use(r, first, r.refs[:len(part)])
	}
	for first := 0; first < len(offsets); first += readBlocksAtOnce {
		if err := batch(first, offsets[first:min(len(offsets), first+readBlocksAtOnce)]); err != nil {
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
func (d *Describer) load(r *read, offsets []block.Offset, refs []block.Ref, visit func(i int, plain, stored []byte)) error {
	rd, plain := d.stream.reader, r.plain[:]
	rd.Log.Gather(&r.gather, refs, segment.Fetch{})
	for i, ref := range refs {
		stored := r.gather.Stored[i]
		if ref.IsHole() {
			continue
		}
		if stored == nil || rd.Log.Codec.Verify(plain, stored, ref.Sum) != nil {
			if err := rd.salvage(ref, plain); err != nil {
				return fmt.Errorf("reading %s at byte %d: %w", d.stream.name, offsets[i].Bytes(), err)
			}
			stored = nil
		}
		if n := d.beyondEnd(offsets[i]); n > 0 {
			clear(plain[block.Size-n:])
			stored = nil
		}
		visit(i, plain, stored)
	}
	return nil
}

// Describe fills out for the blocks at some ascending offsets. It takes the fingerprints from
// the segments' summaries where that is cheaper than reading the blocks.
func (d *Describer) Describe(out []Description, offsets []block.Offset) error {
	log := d.stream.reader.Log
	return d.inBatches(offsets, func(r *read, first int, refs []block.Ref) error {
		out, offsets, bySegment := out[first:], offsets[first:], map[allocator.Address][]int{}
		for i, ref := range refs {
			if out[i] = (Description{Length: ref.Length}); !ref.IsHole() && d.beyondEnd(offsets[i]) == 0 {
				at := log.Table.Extent(ref.Address).Start
				bySegment[at] = append(bySegment[at], i)
			}
		}
		for _, at := range slices.Sorted(maps.Keys(bySegment)) {
			if salt := log.Table.Get(at).Salt; salt != d.salt && len(bySegment[at]) < summaryBlocks {
				continue
			} else if salt != d.salt {
				d.summary, _ = log.Summary(at) // the blocks stand in for a damaged page
				d.salt = salt
			}
			for _, i := range bySegment[at] {
				if out[i].Fingerprint = segment.FingerprintAt(d.summary, refs[i].Address); out[i].Fingerprint != (block.Fingerprint{}) {
					refs[i] = block.Ref{}
				}
			}
		}
		return d.load(r, offsets, refs, func(i int, plain, _ []byte) {
			if out[i].Fingerprint = d.hasher.Fingerprint(plain); block.IsZero(plain) {
				out[i] = Description{}
			}
		})
	})
}

// Export calls visit, in order, with the form in which each block that is not a hole travels
// to another pool. Those bytes are valid only during the call, which must not wait.
func (d *Describer) Export(offsets []block.Offset, visit func(exported []byte)) error {
	return d.inBatches(offsets, func(r *read, first int, refs []block.Ref) error {
		return d.load(r, offsets[first:], refs, func(_ int, plain, stored []byte) {
			visit(d.stream.reader.Log.Codec.Export(d.scratch[:], plain, stored))
		})
	})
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
