package core

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"dedupvol/allocator"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/members"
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
}

var reads = sync.Pool{New: func() any { return new(read) }}

// fetching says how blocks are read.
type fetching struct {
	noWait     bool // return errWouldWait rather than wait
	sequential bool // they are part of a scan
}

// fetched says how a read went.
type fetched struct {
	first     block.Ref
	waited    bool      // for a device
	fragments fragments // only for a scan
}

// mapBlocks fills refs with what consecutive blocks are mapped to.
func (d *Disk) mapBlocks(first block.Offset, refs []block.Ref, noWait bool) error {
	for m := d.core.Map; len(refs) > 0; {
		part := refs[:min(len(refs), int(blockmap.PageBlocks-first%blockmap.PageBlocks))]
		if !m.TryRead(d.ancestry[0], first, part) {
			if noWait {
				return errWouldWait
			}
			if err := m.Read(d.ancestry, first, part); err != nil {
				return fmt.Errorf("reading %s at byte %d: %w", d.name, first.Bytes(), err)
			}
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
func (d *Disk) readBlocks(first block.Offset, out []byte, how fetching) (got fetched, err error) {
	c, r := d.core, reads.Get().(*read)
	defer reads.Put(r)
	defer c.readers.enter().RUnlock()
	refs := r.refs[:len(out)/block.Size]
	if err := d.mapBlocks(first, refs, how.noWait); err != nil {
		if !errors.Is(err, errWouldWait) {
			c.counters.readErrors.Add(1)
		}
		return got, err
	}
	for i, ref := range refs {
		if ref.IsHole() {
			clear(out[i*block.Size:][:block.Size])
		}
	}
	if got.first = refs[0]; how.sequential {
		got.fragments = fragmentsOf(refs)
	}
	cache := c.dataCache()
	if cache != nil {
		r.takeCached(cache, c.Log.Codec, refs, out)
	}
	if cache != nil && !how.noWait {
		own := r.own[:len(refs)]
		claim := c.fetches.claim(c.Log, cache, refs, own)
		err = d.fetch(r, first, own, out, how)
		if claim.release(own); err != nil || !claim.leftSome {
			got.waited = r.gather.Waited
			return got, err
		}
		claim.awaitOthers()
		r.takeCached(cache, c.Log.Codec, refs, out)
		got.waited = true
	}
	err = d.fetch(r, first, refs, out, how)
	got.waited = got.waited || r.gather.Waited
	return got, err
}

// fetch reads and verifies the blocks of refs, and leaves out as it is for each hole.
func (d *Disk) fetch(r *read, first block.Offset, refs []block.Ref, out []byte, how fetching) error {
	c, cache := d.core, d.core.dataCache()
	if !c.Log.Gather(&r.gather, refs, segment.Fetch{Out: out, NoWait: how.noWait}) {
		return errWouldWait
	}
	for i, ref := range refs {
		plain, stored := out[i*block.Size:][:block.Size], r.gather.Stored[i]
		switch {
		case ref.IsHole():
		case stored != nil && c.Log.Codec.Verify(plain, stored, ref.Sum) == nil:
			if cache != nil && !c.Log.Cached(ref.Address) {
				cache.Put(ref.Address, stored, how.reason())
			}
			if c.Bad.Forget(allocator.Span(ref.Address, 1)) {
				c.Accounts.AddPending(1) // it is well again
			}
		case how.noWait:
			return errWouldWait
		default:
			if err := c.salvage(ref, plain); err != nil {
				return fmt.Errorf("reading %s at byte %d: %w", d.name, (first + block.Offset(i)).Bytes(), err)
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
func (c *Core) salvage(ref block.Ref, plain []byte) error {
	_, err := c.Log.Recover(plain, ref.Address, ref.Length, ref.Sum.Check)
	if err == nil {
		return nil
	}
	if c.isDamage(ref.Address, err) {
		c.Bad.Add(ref.Address, err)
		summary, _ := c.Log.Summary(c.Segments.Extent(ref.Address).Start) // a damaged page leaves the fingerprint unknown
		if twin, ok := c.Index.Twin(ref.Address, summary, c.Bad, plain); ok && twin.Sum == ref.Sum {
			c.maintenance.HealingIsPossible()
			return nil
		}
	}
	c.counters.readErrors.Add(1)
	return fmt.Errorf("%s: %w", c.Media.Place(ref.Address), err)
}

// isDamage reports whether a failed read shows that a block is bad, and not merely out of reach.
func (c *Core) isDamage(at allocator.Address, err error) bool {
	return c.Log.Has(at) && !errors.Is(err, device.ErrUnreachable) && !errors.Is(err, device.ErrInUse) && c.Jobs.Context().Err() == nil
}

func (c *Core) foundBad(at allocator.Address, cause error) {
	c.badBlocksLogged.Do(func() {
		c.Logger.Error("found a bad block; `dedupvol scrub` names its owners", "place", c.Media.Place(at), "cause", cause)
	})
	c.Accounts.AddPending(1) // so that the list is stored
}

// dataCache returns the cache for devices that have no page cache, or nil.
func (c *Core) dataCache() *datacache.Cache { return c.Blobs.Cache.Load() }

// provideDataCache takes the cache's memory once there is a device that needs it.
func (c *Core) provideDataCache() {
	needs := func(m members.Member) bool { return m.Device != nil && !m.Device.Cached() }
	if c.dataCache() != nil || c.options.DataCacheBytes < 0 || !slices.ContainsFunc(c.Members.Layout().Members, needs) {
		return
	}
	if cache, err := datacache.New(c.options.DataCacheBytes); err != nil {
		c.Logger.Warn("remote devices are read without a cache", "cause", err)
	} else {
		c.Blobs.Cache.Store(cache)
	}
}
