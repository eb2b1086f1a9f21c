package replica

import (
	"iter"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/core"
	"dedupvol/internal/engine/reading"
	"dedupvol/internal/store/block"
	"dedupvol/snapshot"
)

const fingerprintBytes = len(block.Fingerprint{})

// item is something that the sender has to send: a begin, a put or an end. One of failKind
// says that its snapshot cannot be read.
type item struct {
	kind kind
	place
	base          catalog.Identity // of a begin
	err           error            // of a fail
	disk          *core.Disk       // of an end or a fail, which closes it
	progressBytes int64

	// These are a put's. Each block that is not a hole has an offset, a length and a fingerprint.
	source       *reading.Describer
	runs         []run
	offsets      []block.Offset
	lengths      []uint16
	fingerprints []byte
}

func (it *item) close() { closeAll(it.disk) }

// closeAll closes the disks that are not nil.
func closeAll(disks ...*core.Disk) {
	for _, d := range disks {
		if d != nil {
			_ = d.Close() // fails only for a staged volume
		}
	}
}

// add puts the next block into a put, whose runs must have room for one more.
func (it *item) add(at block.Offset, d reading.Description) {
	hole := d.Length == 0
	if n := len(it.runs) - 1; n >= 0 && it.runs[n].holes == hole && it.runs[n].first+it.runs[n].count == at {
		it.runs[n].count++
	} else {
		it.runs = append(it.runs, run{at, 1, hole})
	}
	if !hole {
		it.offsets, it.lengths, it.fingerprints = append(it.offsets, at), append(it.lengths, d.Length), append(it.fingerprints, d.Fingerprint[:]...)
	}
}

// items yields those of the steps from one on. The taker must close each.
func (s *sender) items(first int) iter.Seq[item] {
	return func(yield func(item) bool) {
		known := bases{s.tree, map[snapshot.Line][]candidate{}}
		for i, v := range s.volumes {
			for n := range v.snapshots {
				if s.verdicts[i].has.has(n) {
					known.add(&v.snapshots[n])
				}
			}
		}
		// The steps before first have arrived, except perhaps those of a volume that has failed.
		for i, step := range s.steps {
			if _, failed := s.failures[step.volume]; failed {
				continue
			}
			if i >= first && !s.itemsOf(step, &known, yield) {
				return
			}
			known.add(s.snapshotAt(step))
		}
	}
}

// open opens a snapshot, or returns nil if it has been deleted since it was offered.
func (s *sender) open(snap *snap) *core.Disk {
	d, err := s.pool.Core.OpenVersion(snap.version)
	if err != nil {
		s.gone[snap] = true
		return nil
	}
	d.ScanUntil(s.job)
	return d
}

// itemsOf yields the items of one snapshot, and reports whether more are wanted.
func (s *sender) itemsOf(step place, known *bases, yield func(item) bool) bool {
	wanted := s.snapshotAt(step)
	disk := s.open(wanted)
	if disk == nil {
		return true
	}
	start := item{kind: beginKind, place: step}
	var base *core.Disk
	for base == nil {
		nearest := known.nearest(wanted, func(c *snap) bool { return !s.gone[c] })
		if nearest == nil {
			break
		}
		if base = s.open(nearest); base != nil {
			start.base = nearest.identity
		}
	}
	defer closeAll(base)
	source, more, reached := disk.Describer(), yield(start), int64(0)
	put := item{kind: putKind, place: step, source: source}
	send := func(through int64) {
		put.progressBytes, reached = through-reached, through
		more, put = yield(put), item{kind: putKind, place: step, source: source}
	}
	var err error
	if more {
		err = eachChange(disk, base, source, func(at block.Offset, d reading.Description) bool {
			if put.add(at, d); len(put.offsets) == askBlocks || len(put.runs) == maxRuns {
				send(at.Bytes())
			}
			return more
		})
	}
	if more && err == nil && len(put.runs) > 0 {
		send(reached)
	}
	switch {
	case !more:
		closeAll(disk)
		return false
	case err != nil:
		yield(item{kind: failKind, place: step, err: err, disk: disk})
		return false
	}
	return yield(item{kind: endKind, place: step, disk: disk, progressBytes: wanted.sizeBytes - reached})
}

// differences yields where a disk differs from a base, or from zeroes if that is nil.
func differences(d, base *core.Disk, off int64) iter.Seq2[core.Extent, error] {
	size, _ := d.Size() // it cannot fail
	if base == nil {
		return d.Mapped(off, size-off)
	}
	return d.Changed(base, off, size-off)
}

// changedBlocks yields the offsets of the differences, some at a time, in one slice that it reuses.
func changedBlocks(d, base *core.Disk) iter.Seq2[[]block.Offset, error] {
	return func(yield func([]block.Offset, error) bool) {
		offsets := make([]block.Offset, 0, askBlocks)
		for e, err := range differences(d, base, 0) {
			if err != nil {
				yield(nil, err)
				return
			}
			for at := block.Offset(e.Offset / block.Size); at < blocksIn(e.Offset+e.Length); at++ {
				if offsets = append(offsets, at); len(offsets) == askBlocks {
					if !yield(offsets, nil) {
						return
					}
					offsets = offsets[:0]
				}
			}
		}
		yield(offsets, nil)
	}
}

// eachChange describes the blocks in which a disk differs from a base, for as long as visit wants.
func eachChange(d, base *core.Disk, source *reading.Describer, visit func(block.Offset, reading.Description) bool) error {
	descriptions := make([]reading.Description, askBlocks)
	for offsets, err := range changedBlocks(d, base) {
		if err == nil {
			err = source.Describe(descriptions, offsets)
		}
		if err != nil {
			return err
		}
		for i, at := range offsets {
			if !visit(at, descriptions[i]) {
				return nil
			}
		}
	}
	return nil
}
