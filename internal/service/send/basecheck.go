package send

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"maps"
	"math"
	"slices"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/content"
)

// An incremental send gives a right copy exactly if the target equals the base
// wherever the send does not write. Reading all that would cost as much as a full
// send, so the check reads the blocks that would show the likely mistakes:
//
//  1. The target is a copy of a rival, meaning another snapshot or volume of the pool.
//     Each rival gets a witness: one block in which it differs from the base.
//  2. A send between the base and a snapshot near it was cut short. Blocks are sampled
//     from their first difference to their last.
//  3. The target is a copy of a snapshot that has been deleted. Blocks that the send
//     will write are sampled, since what changes now has often changed before. So are
//     the landmarks: blocks that earlier sends changed.
//  4. The target is blank, half filled or unrelated. Blocks are sampled from the base's
//     data and from its whole range.
//  5. The log says that the target holds another snapshot. Every block in which that
//     differs from the base is read or, if it has been deleted, the whole target.
//
// Where the send will write, a sector may hold the old content or the new, so a send
// can always be repeated. No choice is random, so a retry is refused as well.

const (
	sectorBytes = 512
	blockBytes  = pool.BlockSize
	// Each kind of sample takes one block in sampleShare, within these limits.
	sampleShare, minSamples, maxSamples = 256, 8, 256
	// nearRelatives is how many snapshots on each side of the base count as near.
	nearRelatives = 4
	// ownWitnesses is how many rivals get a block of their own, before they share one.
	ownWitnesses = 32
	// maxSuspectExtents bounds a list in memory. Past it, everything is compared.
	maxSuspectExtents = 1 << 20
)

var errTooScattered = errors.New("the differences are too many to list")

// baseCheck tells a receiver what the target of an incremental send must hold.
type baseCheck struct {
	Source
	ctx        context.Context
	to         Receiver
	probes     map[int64]bool // offsets of blocks
	unfinished []unfinished

	witnesses   int
	lastWitness Expectation
}

// run returns the landmarks of this send.
func (b *baseCheck) run(doubts Doubts) (landmarks []int64, err error) {
	if err := b.to.Enter(Milestone{Stage: Probing}); err != nil {
		return nil, err
	}
	b.add(doubts.Landmarks...)
	changes, err := content.Spread(b.ctx, b.toWrite(), 2*b.samples())
	if err != nil {
		return nil, err
	}
	if b.add(changes...); len(changes) > 0 {
		landmarks = []int64{changes[0], changes[len(changes)-1]}
	}
	exports := content.List(b.Pool)
	// What cannot be ruled out cheaply is ruled out by comparing everything.
	sure := errors.Join(b.sampleBase(), b.sampleRivals(exports)) == nil && !doubts.Anything
	if err := b.sendProbes(); err != nil {
		return nil, err
	}
	for _, id := range doubts.IDs {
		if sure && !b.isAllowed(id) {
			i := slices.IndexFunc(exports, func(e content.Entry) bool { return e.ID == id })
			sure = i >= 0 && b.ruleOut(exports[i]) == nil
		}
	}
	if sure {
		return landmarks, nil
	}
	_, err = b.stage(b.ctx, b.to, Milestone{Stage: ComparingBase}, content.Gaps(b.toWrite(), content.Between(0, b.SharedBytes())))
	return landmarks, err
}

func (b *baseCheck) samples() int {
	return int(min(max(b.SharedBytes()/blockBytes/sampleShare, minSamples), maxSamples))
}

// add chooses the blocks at some offsets, if they lie inside both snapshots.
func (b *baseCheck) add(offsets ...int64) {
	for _, off := range offsets {
		if off >= 0 && off < b.SharedBytes() {
			b.probes[off/blockBytes*blockBytes] = true
		}
	}
}

func (b *baseCheck) blockAt(off int64) pool.Extent {
	return content.Between(off, min(off+blockBytes, b.SharedBytes()))
}

// sampleBase chooses blocks all over the base, and more where it has data.
func (b *baseCheck) sampleBase() error {
	whole := content.Between(0, b.SharedBytes())
	data, err := content.MappedBounds(b.Since.Mapped, whole)
	if err != nil {
		return err
	}
	b.add(0, content.End(whole)-1, data.Offset, content.End(data)-1)
	count := b.samples()
	for i := range count {
		// Steps of the golden ratio keep clear of any regular layout in the data.
		_, jitter := math.Modf(float64(i+1) * math.Phi)
		share := (float64(i) + jitter) / float64(count)
		from := data.Offset + int64(share*float64(data.Length))
		limit := data.Offset + data.Length/int64(count)*int64(i+1)
		mapped, err := content.FirstMapped(b.Since.Mapped, content.Between(from, max(from, limit)))
		if err != nil {
			return err
		}
		b.add(int64(share*float64(whole.Length)), mapped)
	}
	return nil
}

// sampleRivals chooses blocks that tell the base from every other export.
func (b *baseCheck) sampleRivals(exports []content.Entry) error {
	base := slices.IndexFunc(exports, func(e content.Entry) bool { return e.ID == b.Since.ID() })
	for i, e := range exports {
		if b.isAllowed(e.ID) {
			continue
		}
		near := base >= 0 && e.Volume == exports[base].Volume && (e.Name == e.Volume || max(i-base, base-i) <= nearRelatives)
		err := b.withRival(e, func(rival *pool.Disk, reach int64) error {
			// A copy of a smaller disk says nothing of what lies past its end.
			if reach < b.SharedBytes() {
				b.add(reach)
			}
			if near {
				offsets, err := content.Spread(b.ctx, b.differences(rival, reach), b.samples()/2)
				if b.add(offsets...); err != nil {
					return err
				}
			}
			return b.addWitness(rival, reach)
		})
		// A rival that has just been renamed or deleted is left to the other samples.
		if err != nil && !errors.Is(err, pool.ErrNotFound) {
			return err
		}
	}
	return nil
}

// withRival calls use with another export open. Reach is the size of the smallest of
// the rival, the base and the new snapshot.
func (b *baseCheck) withRival(e content.Entry, use func(rival *pool.Disk, reach int64) error) error {
	if err := b.ctx.Err(); err != nil {
		return err
	}
	b.Peeking.Lock()
	defer b.Peeking.Unlock()
	rival, err := b.Pool.OpenDisk(e.Name)
	if err != nil {
		return err
	}
	defer rival.Close()
	if rival.ID() != e.ID {
		return pool.ErrNotFound
	}
	size, err := rival.Size()
	if err != nil {
		return err
	}
	return use(rival, min(size, b.SharedBytes()))
}

// differences yields where a rival is neither the base nor the new snapshot.
func (b *baseCheck) differences(rival *pool.Disk, reach int64) content.Extents {
	return content.Overlap(b.Since.Changed(rival, 0, reach), b.Disk.Changed(rival, 0, reach))
}

// addWitness chooses a block at which a copy of rival would be refused. It compares
// content, since two blocks at different addresses may still be equal.
func (b *baseCheck) addWitness(rival *pool.Disk, reach int64) error {
	buffer := make([]byte, blockBytes)
	// Snapshots in a row are much alike, so the last witness often serves again, which saves a diff.
	if last := b.lastWitness; b.witnesses >= ownWitnesses {
		block := buffer[:len(last.Data)]
		if _, err := rival.ReadAt(block, last.Offset); err == nil && last.mismatch(block) >= 0 {
			return nil
		}
	}
	for e, err := range b.differences(rival, reach) {
		for off := e.Offset; off < content.End(e) && err == nil; off += blockBytes {
			block := buffer[:min(blockBytes, content.End(e)-off)]
			expected, unreadable := b.expectation(content.Between(off, off+int64(len(block))))
			if err = b.ctx.Err(); unreadable != nil {
				continue
			}
			if _, unreadable = rival.ReadAt(block, off); unreadable != nil || expected.mismatch(block) >= 0 {
				b.add(off)
				b.witnesses, b.lastWitness = b.witnesses+1, expected
				return nil
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (b *baseCheck) expectation(e pool.Extent) (Expectation, error) {
	expected := Expectation{Offset: e.Offset, Data: make([]byte, e.Length), Other: make([]byte, e.Length)}
	_, oldErr := b.Since.ReadAt(expected.Data, e.Offset)
	_, newErr := b.Disk.ReadAt(expected.Other, e.Offset)
	if bytes.Equal(expected.Data, expected.Other) {
		expected.Other = nil
	}
	err := cmp.Or(oldErr, newErr, b.allowUnfinished(&expected))
	return expected, err
}

// sendProbes passes over a block that the pool cannot read: damage here must not
// stop the backup of what is whole.
func (b *baseCheck) sendProbes() error {
	for _, off := range slices.Sorted(maps.Keys(b.probes)) {
		if expected, unreadable := b.expectation(b.blockAt(off)); unreadable == nil {
			if err := b.to.Expect(expected); err != nil {
				return err
			}
		}
	}
	return b.ctx.Err()
}

// ruleOut compares every block in which a copy of suspect would fail the check.
func (b *baseCheck) ruleOut(suspect content.Entry) error {
	var wrong []pool.Extent
	// The list is made first, so that no deletion has to wait for a slow target.
	err := b.withRival(suspect, func(rival *pool.Disk, reach int64) error {
		return content.Each(b.ctx, content.Concat(b.differences(rival, reach), content.Only(content.Between(reach, b.SharedBytes()))), func(e pool.Extent) error {
			if wrong = append(wrong, e); len(wrong) > maxSuspectExtents {
				return errTooScattered
			}
			return nil
		})
	})
	for _, e := range wrong {
		for off := e.Offset; off < content.End(e) && err == nil; off += content.ChunkBytes {
			var expected Expectation
			if expected, err = b.expectation(content.Between(off, min(off+content.ChunkBytes, content.End(e)))); err == nil {
				err = cmp.Or(b.ctx.Err(), b.to.Expect(expected))
			}
		}
	}
	return err
}
