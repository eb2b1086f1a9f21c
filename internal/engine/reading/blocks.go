package reading

import (
	"errors"
	"fmt"
	"sync"

	"dedupvol/allocator"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/scatter"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/datacache"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/segment"
)

// readBlocksAtOnce is the most that one read gathers.
const readBlocksAtOnce = blockmap.PageBlocks

// read is the scratch state of one read.
type read struct {
	refs   [readBlocksAtOnce]block.Ref
	own    [readBlocksAtOnce]block.Ref // those of refs that no other read is fetching
	gather segment.Gather
	stored [block.MaxStoredBytes]byte
	plain  [block.Size]byte
}

var reads = sync.Pool{New: func() any { return new(read) }}

// fetching says how blocks are read.
type fetching struct {
	noWait     bool // return ErrWouldWait rather than wait
	sequential bool // they are part of a scan
}

// fetched says how a read went.
type fetched struct {
	first     block.Ref
	waited    bool              // for a device
	fragments scatter.Fragments // only for a scan
}

// mapBlocks fills refs with what consecutive blocks are mapped to.
func (st *Stream) mapBlocks(first block.Offset, refs []block.Ref, noWait bool) error {
	for m := st.reader.Map; len(refs) > 0; {
		part := refs[:min(len(refs), int(blockmap.PageBlocks-first%blockmap.PageBlocks))]
		if noWait {
			if !m.ReadNoWait(st.ancestry, first, part) {
				return ErrWouldWait
			}
		} else if err := m.Read(st.ancestry, first, part); err != nil {
			return fmt.Errorf("reading %s at byte %d: %w", st.name, first.Bytes(), err)
		}
		first, refs = first+block.Offset(len(part)), refs[len(part):]
	}
	return nil
}

// readBlocks fills out with up to readBlocksAtOnce whole blocks.
//
//  1. Look all their addresses up.
//  2. Take what the data cache has.
//  3. Gather the rest from the devices, except what others are fetching.
//  4. Verify each block, wherever it came from. Recover one that fails.
//  5. Wait for those others, and go through steps 2 to 4 for their blocks.
func (st *Stream) readBlocks(first block.Offset, out []byte, how fetching) (got fetched, err error) {
	rd, r := st.reader, reads.Get().(*read)
	defer reads.Put(r)
	defer rd.epochs.enter().RUnlock()
	refs := r.refs[:len(out)/block.Size]
	if err := st.mapBlocks(first, refs, how.noWait); err != nil {
		if !errors.Is(err, ErrWouldWait) {
			rd.Errors.Add(1)
		}
		return got, err
	}
	for i, ref := range refs {
		if ref.IsHole() {
			clear(out[i*block.Size:][:block.Size])
		}
	}
	rd.Log.Table.Heat.NoteRead(refs)
	if got.first = refs[0]; how.sequential {
		got.fragments = scatter.FragmentsOf(refs)
	}
	cache := rd.dataCache()
	if cache != nil {
		r.takeCached(cache, rd.Log.Codec, refs, out)
	}
	if cache != nil && !how.noWait {
		own := r.own[:len(refs)]
		claim := rd.fetches.claim(rd.Log, cache, refs, own)
		err = st.fetch(r, first, own, out, how)
		if claim.release(own); err != nil || !claim.leftSome {
			got.waited = r.gather.Waited
			return got, err
		}
		claim.awaitOthers()
		r.takeCached(cache, rd.Log.Codec, refs, out)
		got.waited = true
	}
	err = st.fetch(r, first, refs, out, how)
	got.waited = got.waited || r.gather.Waited
	return got, err
}

// fetch reads and verifies the blocks of refs, and leaves out as it is for each hole.
func (st *Stream) fetch(r *read, first block.Offset, refs []block.Ref, out []byte, how fetching) error {
	rd, cache := st.reader, st.reader.dataCache()
	if !rd.Log.Gather(&r.gather, refs, segment.Fetch{Out: out, NoWait: how.noWait}) {
		return ErrWouldWait
	}
	for i, ref := range refs {
		plain, stored := out[i*block.Size:][:block.Size], r.gather.Stored[i]
		switch {
		case ref.IsHole():
		case stored != nil && rd.Log.Codec.VerifyNth(out, i, stored, ref.Sum) == nil:
			if cache != nil && !rd.Log.Cached(ref.Address) {
				cache.Put(ref.Address, stored, how.reason())
			}
			if rd.Bad.Forget(allocator.Span(ref.Address, 1)) {
				rd.Accounts.AddPending(1) // it is well again
			}
		case how.noWait:
			return ErrWouldWait
		default:
			if err := rd.salvage(ref, plain); err != nil {
				return fmt.Errorf("reading %s at byte %d: %w", st.name, (first + block.Offset(i)).Bytes(), err)
			}
		}
	}
	return nil
}

func (how fetching) reason() datacache.Reason {
	if how.sequential {
		return datacache.Scanned
	}
	return datacache.Asked
}

// takeCached unpacks into out the blocks that the cache has, and makes holes of their refs.
func (r *read) takeCached(cache *datacache.Cache, codec block.Codec, refs []block.Ref, out []byte) {
	for i, ref := range refs {
		plain, stored := out[i*block.Size:][:block.Size], r.stored[:ref.Length]
		if codec.Verbatim(ref.Length) {
			stored = plain
		}
		if ref.IsHole() || !cache.Get(ref.Address, stored) {
			continue
		}
		if codec.Verify(plain, stored, ref.Sum) == nil {
			refs[i] = block.Ref{}
		} else {
			cache.Forget(allocator.Span(ref.Address, 1))
		}
	}
}

// salvage reads one block from each of its copies, and failing that from any
// other block with the same content.
func (rd *Reader) salvage(ref block.Ref, plain []byte) error {
	_, err := rd.Log.Recover(plain, ref.Address, ref.Length, func(plain []byte) error { return rd.Log.Codec.Check(plain, ref.Sum) })
	if err == nil {
		return nil
	}
	if rd.isDamage(ref.Address, err) {
		rd.Bad.Add(ref.Address, err)
		summary, _ := rd.Log.Summary(rd.Log.Table.Extent(ref.Address).Start) // a damaged page leaves the fingerprint unknown
		if twin, ok := rd.Index.Twin(ref.Address, summary, rd.Bad, plain); ok && twin.Sum == ref.Sum {
			rd.HealingIsPossible()
			return nil
		}
	}
	rd.Errors.Add(1)
	return fmt.Errorf("%s: %w", rd.Media.Place(ref.Address), err)
}

// isDamage reports whether a failed read shows that a block is bad, and not merely out of reach.
func (rd *Reader) isDamage(at allocator.Address, err error) bool {
	return rd.Log.Has(at) && !errors.Is(err, device.ErrUnreachable) && !errors.Is(err, device.ErrInUse) && rd.Jobs.Context().Err() == nil
}
