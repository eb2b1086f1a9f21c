package pool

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
	pool   *Pool
	hurry  bool // return errWouldWait rather than wait
	refs   blockmap.Refs
	packed [packedReadBytes]byte
}

var reads = sync.Pool{New: func() any { return new(read) }}

// readBlocks fills out with whole blocks of one map page, and returns what the
// first one was mapped to.
func (d *Disk) readBlocks(first block.Offset, out []byte, hurry bool) (block.Ref, error) {
	p, r := d.pool, reads.Get().(*read)
	defer func() {
		r.pool = nil
		reads.Put(r)
	}()
	r.pool, r.hurry = p, hurry
	defer p.readers.enter().RUnlock()
	refs := r.refs[:len(out)/block.Size]
	if !p.blocks.TryRead(d.ancestry[0], first, refs) {
		if hurry {
			return block.Ref{}, errWouldWait
		}
		if err := p.blocks.Read(d.ancestry, first, refs); err != nil {
			p.counters.readErrors.Add(1)
			return block.Ref{}, fmt.Errorf("reading %s at byte %d: %w", d.name, first.Bytes(), err)
		}
	}
	for i := 0; i < len(refs); {
		n, ok := r.adjacent(refs[i:], out[i*block.Size:])
		for end := i + n; i < end && !ok; i++ {
			if hurry {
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
	if r.hurry && !r.pool.log.TryReadAt(stored, start) || !r.hurry && r.pool.log.ReadAt(stored, start) != nil {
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
	p, stored := r.pool, r.packed[:ref.Length]
	err := p.log.ReadAt(stored, ref.Address)
	if err == nil {
		err = block.Verify(out, stored, ref.Sum)
	}
	if err == nil {
		return nil
	}
	if p.media.Has(ref.Address) && !errors.Is(err, device.ErrUnreachable) && p.work.ctx.Err() == nil {
		p.bad.Add(ref.Address, err)
		if twin, ok := p.mover.Twin(ref.Address, out); ok && twin.Sum == ref.Sum {
			p.work.healWanted.Store(true)
			return nil
		}
	}
	p.counters.readErrors.Add(1)
	return fmt.Errorf("%s: %w", p.media.Place(ref.Address), err)
}

func (p *Pool) foundBad(at allocator.Address, cause error) {
	p.logger.Error("found a bad block; `dedupvol scrub` names its owners", "place", p.media.Place(at), "cause", cause)
	p.pending.Add(1) // so that the list is stored
}
