package replica

import (
	"cmp"
	"iter"
	"slices"

	"dedupvol/internal/engine/blockmap"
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

	// These are a put's.
	source     *reading.Describer
	runs       []run
	blocks     []reading.Block // those that are not holes
	prefetched bool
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
func (it *item) add(b reading.Block) {
	at, hole := b.Offset, b.Ref.IsHole()
	if n := len(it.runs) - 1; n >= 0 && it.runs[n].holes == hole && it.runs[n].first+it.runs[n].count == at {
		it.runs[n].count++
	} else {
		it.runs = append(it.runs, run{at, 1, hole})
	}
	if !hole {
		it.blocks = append(slices.Grow(it.blocks, askBlocks-len(it.blocks)), b)
	}
}

// knownBases returns the snapshots that the receiver had before the run.
func (s *sender) knownBases() bases {
	known := bases{s.tree, map[snapshot.Line][]candidate{}}
	for i, v := range s.volumes {
		for n := range v.snapshots {
			if s.verdicts[i].has.has(n) {
				known.add(&v.snapshots[n])
			}
		}
	}
	return known
}

// forecast tells both sides' progress about how much each step differs from its base.
func (s *sender) forecast() error {
	if len(s.steps) == 0 {
		return nil
	}
	known, pairs := s.knownBases(), make([][2]blockmap.Ancestry, len(s.steps))
	for i, step := range s.steps {
		wanted := s.snapshotAt(step)
		if base := known.nearest(wanted, func(*snap) bool { return true }); base != nil {
			pairs[i] = [2]blockmap.Ancestry{s.tree.Ancestry(wanted.version), s.tree.Ancestry(base.version)}
		}
		known.add(wanted)
	}
	blocks, _ := s.pool.Core.CountDiverged(s.job, pairs) // a map that cannot be read fails its volume in its turn
	var total forecast
	s.forecasts = map[place]int64{}
	for i, step := range s.steps {
		wanted := s.snapshotAt(step)
		if pairs[i][0] == nil {
			blocks[i] = wanted.mappedBlocks
		}
		s.forecasts[step] = min(blocks[i]*block.Size, wanted.sizeBytes)
		total.bytes += s.forecasts[step]
	}
	s.job.Expect(total.bytes)
	return s.link.sendFields(forecastKind, &total)
}

// items yields those of the steps from one on. The taker must close each.
func (s *sender) items(first int) iter.Seq[item] {
	return func(yield func(item) bool) {
		known := s.knownBases()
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
	source, more, left := disk.Describer(), yield(start), share(s.forecasts[step])
	put := item{kind: putKind, place: step, source: source}
	send := func() {
		put.progressBytes = left.take(put.runs)
		more, put = yield(put), item{kind: putKind, place: step, source: source}
	}
	var err error
	if more {
		err = s.eachChange(disk, base, source, func(b reading.Block) bool {
			if put.add(b); len(put.blocks) == askBlocks || len(put.runs) == maxRuns {
				send()
			}
			return more
		})
	}
	if more && err == nil && len(put.runs) > 0 {
		send()
	}
	switch {
	case !more:
		closeAll(disk)
		return false
	case err != nil:
		yield(item{kind: failKind, place: step, err: err, disk: disk})
		return false
	}
	return yield(item{kind: endKind, place: step, disk: disk, progressBytes: int64(left)})
}

// eachChange describes the blocks in which a disk differs from a base, for as long as visit wants.
func (s *sender) eachChange(d, base *core.Disk, source *reading.Describer, visit func(reading.Block) bool) error {
	for blocks, err := range d.Differing(base) {
		if err == nil {
			err = source.Describe(blocks)
		}
		if err = cmp.Or(err, s.link.pulse()); err != nil {
			return err
		}
		for _, b := range blocks {
			if !visit(b) {
				return nil
			}
		}
	}
	return nil
}
