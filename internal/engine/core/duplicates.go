package core

import (
	"bytes"

	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

// verifyHits reads the stored blocks that a write is about to share, and compares them
// with the write's own bytes. If one has no good copy, it returns errAgain: the next
// lookup passes over that block, so the write is stored anew, and then heals its owners.
func (w *write) verifyHits() (result error) {
	c, r := w.disk.core, reads.Get().(*read)
	defer reads.Put(r)
	refs := r.refs[:len(w.blocks)]
	for i := range w.blocks {
		if refs[i] = (block.Ref{}); w.blocks[i].found {
			refs[i] = w.blocks[i].ref()
		}
	}
	if !c.Log.Gather(&r.gather, refs, segment.Fetch{NoWait: w.noWait}) {
		return errWouldWait
	}
	plain := partialBlocks.Get().(*[block.Size]byte)
	defer partialBlocks.Put(plain)
	for i, ref := range refs {
		if stored := r.gather.Stored[i]; ref.IsHole() || stored != nil && c.Log.Codec.Decode(plain[:], stored) == nil && bytes.Equal(plain[:], w.plain(i)) {
			continue
		}
		if w.noWait {
			return errWouldWait
		}
		if _, err := c.Log.Recover(plain[:], ref.Address, ref.Length, w.fingerprints[i].Check); err != nil {
			if c.isDamage(ref.Address, err) {
				c.Bad.Add(ref.Address, err)
			}
			w.hits.refused, result = append(w.hits.refused, ref.Address), errAgain
		}
	}
	return result
}
