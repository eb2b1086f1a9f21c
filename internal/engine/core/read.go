package core

import (
	"errors"
	"fmt"
	"sync"

	"dedupvol/allocator"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device"
)

// packedReadBytes is the most that is read at once if it has to be unpacked.
const packedReadBytes = 128 << 10

// read is the scratch state of one read.
type read struct {
	core   *Core
	noWait bool // return errWouldWait rather than wait
	refs   blockmap.Refs
	packed [packedReadBytes]byte
}

var reads = sync.Pool{New: func() any { return new(read) }}

// readBlocks fills out with whole blocks of one map page, and returns what the
// first one was mapped to.
func (d *Disk) readBlocks(first block.Offset, out []byte, noWait bool) (block.Ref, error) {
	c, r := d.core, reads.Get().(*read)
	defer func() {
		r.core = nil
		reads.Put(r)
	}()
	r.core, r.noWait = c, noWait
	defer c.readers.enter().RUnlock()
	refs := r.refs[:len(out)/block.Size]
	if !c.Map.TryRead(d.ancestry[0], first, refs) {
		if noWait {
			return block.Ref{}, errWouldWait
		}
		if err := c.Map.Read(d.ancestry, first, refs); err != nil {
			c.counters.readErrors.Add(1)
			return block.Ref{}, fmt.Errorf("reading %s at byte %d: %w", d.name, first.Bytes(), err)
		}
	}
	for i := 0; i < len(refs); {
		n, ok := r.adjacent(refs[i:], out[i*block.Size:])
		for end := i + n; i < end && !ok; i++ {
			if noWait {
				return block.Ref{}, errWouldWait
			}
			if err := r.salvage(refs[i], out[i*block.Size:][:block.Size]); err != nil {
				return block.Ref{}, fmt.Errorf("reading %s at byte %d: %w", d.name, (first + block.Offset(i)).Bytes(), err)
			}
		}
		if ok {
			i += n
		}
	}
	return refs[0], nil
}

// adjacent reads, with one request, the leading blocks that touch on the
// device. It returns how many there are, and whether all proved right.
func (r *read) adjacent(refs []block.Ref, out []byte) (n int, ok bool) {
	if refs[0].IsHole() {
		clear(out[:block.Size])
		return 1, true
	}
	start, plain := refs[0].Address, refs[0].Length == block.Size
	for n = 1; n < len(refs) && refs[n].Address == refs[n-1].End(); n++ {
		stillPlain := plain && refs[n].Length == block.Size
		if !stillPlain && refs[n].End() > start+packedReadBytes {
			break
		}
		plain = stillPlain
	}
	stored := r.packed[:]
	if plain {
		stored = out
	}
	stored = stored[:refs[n-1].End()-start]
	if r.noWait && !r.core.Log.TryReadAt(stored, start) || !r.noWait && r.core.Log.ReadAt(stored, start) != nil {
		return n, false
	}
	for i, ref := range refs[:n] {
		if block.Verify(out[i*block.Size:], stored[ref.Address-start:][:ref.Length], ref.Sum) != nil {
			return n, false
		}
	}
	return n, true
}

// salvage reads one block again, by itself and then from any other copy.
func (r *read) salvage(ref block.Ref, out []byte) error {
	c, stored := r.core, r.packed[:ref.Length]
	err := c.Log.ReadAt(stored, ref.Address)
	if err == nil {
		err = block.Verify(out, stored, ref.Sum)
	}
	if err == nil {
		return nil
	}
	if c.Media.Has(ref.Address) && !errors.Is(err, device.ErrUnreachable) && c.Jobs.Context().Err() == nil {
		c.Bad.Add(ref.Address, err)
		summary, _ := c.Log.Summary(c.Segments.Extent(ref.Address).Start) // a damaged page leaves the fingerprint unknown
		if twin, ok := c.Index.Twin(ref.Address, summary, c.Bad, out); ok && twin.Sum == ref.Sum {
			c.maintenance.HealingIsPossible()
			return nil
		}
	}
	c.counters.readErrors.Add(1)
	return fmt.Errorf("%s: %w", c.Media.Place(ref.Address), err)
}

func (c *Core) foundBad(at allocator.Address, cause error) {
	c.badBlocksLogged.Do(func() {
		c.Logger.Error("found a bad block; `dedupvol scrub` names its owners", "place", c.Media.Place(at), "cause", cause)
	})
	c.Accounts.AddPending(1) // so that the list is stored
}
