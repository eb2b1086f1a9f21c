package control

// An incremental send gives a right copy exactly if the target equals the base
// wherever the send does not write. Short of reading all that, the check reads the
// blocks that tell the base from whatever else the target is likely to hold:
//
//  1. For every rival, meaning another snapshot or volume of the pool, a witness: one
//     block that gives it away.
//  2. For the base's nearest relatives, blocks from the first difference to the
//     last, since a send between the two may have been cut short.
//  3. Blocks that the send will write. What changes now has often changed before,
//     so these give away a snapshot that has been deleted.
//  4. Blocks spread over the base's data and over its whole range, for a target that
//     is blank, was never filled to the end, or holds something foreign.
//  5. The landmarks of earlier sends.
//  6. For each snapshot that earlier sends may have left there, every block in which
//     it differs from the base. If one is gone, everything.
//
// Where the send will write, a sector may hold the old content or the new, so a send
// can always be repeated. No choice is random: a refusal is not lifted by a retry.

import (
	"bytes"
	"cmp"
	"errors"
	"maps"
	"math"
	"slices"

	"dedupvol/internal/pool"
)

const (
	sectorBytes = 512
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

// Mismatch returns the offset in found of the first sector that e does not allow, or -1.
func (e Expectation) Mismatch(found []byte) int {
	for at := 0; at < len(found); at += sectorBytes {
		sector := found[at:min(at+sectorBytes, len(found))]
		if !bytes.HasPrefix(e.Data[at:], sector) && (e.Other == nil || !bytes.HasPrefix(e.Other[at:], sector)) {
			return at
		}
	}
	return -1
}

// baseCheck tells the client what the target of an incremental send must hold.
type baseCheck struct {
	comparison
	service *snapshotService
	call    *call
	probes  map[int64]bool // offsets of blocks

	witnesses   int
	lastWitness Expectation
}

// run returns the landmarks of this send.
func (b *baseCheck) run(doubts Doubts) (landmarks []int64, err error) {
	if err := b.call.announce(Milestone{Stage: Probing}); err != nil {
		return nil, err
	}
	b.probes = map[int64]bool{}
	b.add(doubts.Landmarks...)
	changes, err := b.spread(b.changed(), 2*b.samples())
	if err != nil {
		return nil, err
	}
	if b.add(changes...); len(changes) > 0 {
		landmarks = []int64{changes[0], changes[len(changes)-1]}
	}
	exports := b.service.exports()
	// What cannot be ruled out cheaply is ruled out by comparing everything.
	sure := errors.Join(b.sampleBase(), b.sampleRivals(exports)) == nil && !doubts.Anything
	if err := b.sendProbes(); err != nil {
		return nil, err
	}
	for _, id := range doubts.IDs {
		if sure && id != b.since.ID() && id != b.disk.ID() {
			i := slices.IndexFunc(exports, func(e Identity) bool { return e.ID == id })
			sure = i >= 0 && b.ruleOut(exports[i]) == nil
		}
	}
	if sure {
		return landmarks, nil
	}
	if err := b.call.announce(Milestone{Stage: ComparingBase}); err != nil {
		return nil, err
	}
	_, err = reader{call: b.call, disk: b.disk}.stream(gaps(b.changed(), between(0, b.sharedBytes())))
	return landmarks, err
}

func (b *baseCheck) samples() int {
	return int(min(max(b.sharedBytes()/blockBytes/sampleShare, minSamples), maxSamples))
}

// add chooses the blocks that hold some offsets, as far as both snapshots reach.
func (b *baseCheck) add(offsets ...int64) {
	for _, off := range offsets {
		if off >= 0 && off < b.sharedBytes() {
			b.probes[off/blockBytes*blockBytes] = true
		}
	}
}

func (b *baseCheck) blockAt(off int64) pool.Extent {
	return between(off, min(off+blockBytes, b.sharedBytes()))
}

// spread returns the first and the last block of some extents, and up to limit more
// at even steps between them.
func (b *baseCheck) spread(all extents, limit int) (offsets []int64, err error) {
	var passed, last int64
	step := int64(blockBytes)
	err = each(b.call, all, func(e pool.Extent) error {
		for int64(len(offsets))*step < passed+e.Length {
			offsets = append(offsets, e.Offset+int64(len(offsets))*step-passed)
			if len(offsets) > limit {
				for i := 0; i < len(offsets); i += 2 {
					offsets[i/2] = offsets[i]
				}
				offsets, step = offsets[:(len(offsets)+1)/2], step*2
			}
		}
		passed, last = passed+e.Length, end(e)-1
		return nil
	})
	if len(offsets) > 0 {
		offsets = append(offsets, last/blockBytes*blockBytes)
	}
	return offsets, err
}

// sampleBase chooses blocks all over the base, and more where it has data.
func (b *baseCheck) sampleBase() error {
	whole := between(0, b.sharedBytes())
	data, err := mappedBounds(b.since.Mapped, whole)
	if err != nil {
		return err
	}
	b.add(0, end(whole)-1, data.Offset, end(data)-1)
	count := b.samples()
	for i := range count {
		// Steps of the golden ratio keep clear of any regular layout in the data.
		_, jitter := math.Modf(float64(i+1) * math.Phi)
		share := (float64(i) + jitter) / float64(count)
		from := data.Offset + int64(share*float64(data.Length))
		limit := data.Offset + data.Length/int64(count)*int64(i+1)
		mapped, err := firstMapped(b.since.Mapped, between(from, max(from, limit)))
		if err != nil {
			return err
		}
		b.add(int64(share*float64(whole.Length)), mapped)
	}
	return nil
}

// sampleRivals chooses blocks that tell the base from every other export.
func (b *baseCheck) sampleRivals(exports []Identity) error {
	base := slices.IndexFunc(exports, func(e Identity) bool { return e.ID == b.since.ID() })
	for i, e := range exports {
		if i == base || e.ID == b.disk.ID() {
			continue
		}
		near := base >= 0 && e.Volume == exports[base].Volume && (e.Snapshot == "" || max(i-base, base-i) <= nearRelatives)
		err := b.withRival(e, func(rival *pool.Disk, reach int64) error {
			// A copy of a smaller disk says nothing of what lies past its end.
			if reach < b.sharedBytes() {
				b.add(reach)
			}
			if near {
				offsets, err := b.spread(b.differences(rival, reach), b.samples()/2)
				if b.add(offsets...); err != nil {
					return err
				}
			}
			return b.addWitness(rival, reach)
		})
		// One that has just lost its name is left to the other kinds of probe.
		if err != nil && !errors.Is(err, pool.ErrNotFound) {
			return err
		}
	}
	return nil
}

// withRival opens another export for use, which is told how far all three reach.
func (b *baseCheck) withRival(e Identity, use func(rival *pool.Disk, reach int64) error) error {
	if err := b.call.ctx.Err(); err != nil {
		return err
	}
	b.service.removing.RLock()
	defer b.service.removing.RUnlock()
	rival, err := b.service.pool.OpenDisk(e.String())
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
	return use(rival, min(size, b.sharedBytes()))
}

// differences yields where a rival is neither the base nor the new snapshot.
func (b *baseCheck) differences(rival *pool.Disk, reach int64) extents {
	return overlap(b.since.Changed(rival, 0, reach), b.disk.Changed(rival, 0, reach))
}

// addWitness chooses a block at which a copy of rival would be refused. The
// content decides, since equal blocks are not always stored once.
func (b *baseCheck) addWitness(rival *pool.Disk, reach int64) error {
	buffer := make([]byte, blockBytes)
	// Snapshots in a row are much alike, so one block gives many away and saves a diff each.
	if last := b.lastWitness; b.witnesses >= ownWitnesses {
		block := buffer[:len(last.Data)]
		if _, err := rival.ReadAt(block, last.Offset); err == nil && last.Mismatch(block) >= 0 {
			return nil
		}
	}
	for e, err := range b.differences(rival, reach) {
		for off := e.Offset; off < end(e) && err == nil; off += blockBytes {
			block := buffer[:min(blockBytes, end(e)-off)]
			expected, unreadable := b.expectation(between(off, off+int64(len(block))))
			if err = b.call.ctx.Err(); unreadable != nil {
				continue
			}
			if _, unreadable = rival.ReadAt(block, off); unreadable != nil || expected.Mismatch(block) >= 0 {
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
	expected := Expectation{e.Offset, make([]byte, e.Length), make([]byte, e.Length)}
	_, oldErr := b.since.ReadAt(expected.Data, e.Offset)
	_, newErr := b.disk.ReadAt(expected.Other, e.Offset)
	if bytes.Equal(expected.Data, expected.Other) {
		expected.Other = nil
	}
	return expected, cmp.Or(oldErr, newErr)
}

// sendProbes passes over a block that the pool cannot read: damage here must not
// stop the backup of what is whole.
func (b *baseCheck) sendProbes() error {
	for _, off := range slices.Sorted(maps.Keys(b.probes)) {
		if expected, unreadable := b.expectation(b.blockAt(off)); unreadable == nil {
			if err := sendJSON(b.call.wire, frameItem, itemExpectation, expected); err != nil {
				return err
			}
		}
	}
	return b.call.ctx.Err()
}

// ruleOut has every block compared in which a copy of suspect would be wrong.
func (b *baseCheck) ruleOut(suspect Identity) error {
	var wrong []pool.Extent
	// The list is made first, so that no deletion has to wait for a slow target.
	err := b.withRival(suspect, func(rival *pool.Disk, reach int64) error {
		return each(b.call, concat(b.differences(rival, reach), only(between(reach, b.sharedBytes()))), func(e pool.Extent) error {
			if wrong = append(wrong, e); len(wrong) > maxSuspectExtents {
				return errTooScattered
			}
			return nil
		})
	})
	for _, e := range wrong {
		for off := e.Offset; off < end(e) && err == nil; off += chunkBytes {
			var expected Expectation
			if expected, err = b.expectation(between(off, min(off+chunkBytes, end(e)))); err == nil {
				err = cmp.Or(b.call.ctx.Err(), sendJSON(b.call.wire, frameItem, itemExpectation, expected))
			}
		}
	}
	return err
}
