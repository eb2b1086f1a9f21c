package migrate

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"hash/fnv"
	"iter"
	"slices"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
	"dedupvol/snapshot"
)

const (
	// layoutWindows is how many windows one step moves.
	layoutWindows = 16
	// goodFragmentBytes is the mean fragment that is long enough to leave alone.
	goodFragmentBytes = 256 << 10
	// poorFragmentBytes takes its place when nobody has asked for the layout. A
	// client's small write adds two fragments, and so causes at most 192 KiB to be
	// written again.
	poorFragmentBytes = 96 << 10
	// A block with more than manyOwners has its home remembered, so that a
	// volume full of it does not go through them all at each offset.
	manyOwners, maxHomes = 16, 1 << 16
)

// layoutPlan lays a range of one volume out in logical order.
//
// A block's home is its lowest offset in the first volume named that sees it.
// The blocks at home are cut into windows that fill a survivor each, and a window
// moves only if it is in many fragments. Neither rule depends on where blocks
// lie, so a second run finds nothing to move.
type layoutPlan struct {
	cleaner   *Cleaner
	volume    blockmap.Ancestry
	next, end block.Offset
	earlier   []snapshot.Line // the volumes whose layout comes first
	// unasked says that there is no order of volumes. A block that several share
	// then stays where the first layout put it, and never moves back and forth.
	unasked bool

	homes map[allocator.Address]home
}

// home is where in the volume a block belongs.
type home struct {
	offset block.Offset
	here   bool // false if it belongs to another volume, or was written too lately to tell
	owners int
}

// window is blocks that are to lie next to each other.
type window struct {
	entries          []blockmap.Entry
	owners           []int
	bytes, fragments int64
}

// blocks yields the volume's stored blocks from an offset on.
func (d *layoutPlan) blocks(ctx context.Context, first block.Offset) iter.Seq2[blockmap.Entry, error] {
	return func(yield func(blockmap.Entry, error) bool) {
		var refs blockmap.Refs
		for page, err := range d.cleaner.Map.Occupied(d.volume, blockmap.PageOf(first), blockmap.PageOf(d.end-1)+1) {
			if err = cmp.Or(err, ctx.Err()); err == nil {
				err = d.cleaner.Map.Read(d.volume, page.First(), refs[:])
			}
			if err != nil {
				yield(blockmap.Entry{}, err)
				return
			}
			for i, ref := range refs {
				if at := page.First() + block.Offset(i); at >= first && !ref.IsHole() && !yield(blockmap.Entry{Offset: at, Ref: ref}, nil) {
					return
				}
			}
		}
	}
}

// measure returns the volume's stored blocks, and how many device reads it
// takes to read them in order.
func (d *layoutPlan) measure(ctx context.Context) (blocks, fragments int64, err error) {
	var end allocator.Address
	for e, err := range d.blocks(ctx, 0) {
		if err != nil {
			return 0, 0, err
		}
		if blocks++; e.Ref.Address != end {
			fragments++
		}
		end = e.Ref.End()
	}
	return blocks, fragments, nil
}

// checksum sums up where the blocks of the range lie. It reads only the block
// map, so it costs far less than a scan, which asks for each block's owners.
func (d *layoutPlan) checksum(ctx context.Context) (uint64, error) {
	sum := fnv.New64a()
	var entry [16]byte
	for e, err := range d.blocks(ctx, d.next) {
		if err != nil {
			return 0, err
		}
		binary.LittleEndian.PutUint64(entry[:], uint64(e.Offset))
		binary.LittleEndian.PutUint64(entry[8:], uint64(e.Ref.Address))
		sum.Write(entry[:])
	}
	return sum.Sum64(), nil
}

func (d *layoutPlan) homeOf(view *backlog.View, at allocator.Address) (home, error) {
	h, known := d.homes[at]
	if known {
		return h, nil
	}
	settled := d.unasked && d.cleaner.Segments.Get(at).Flags&segment.Arranged != 0
	for o, err := range view.Owners(allocator.Span(at, 1)) {
		if err != nil {
			return h, err
		}
		if h.owners++; o.Versions[len(o.Versions)-1] != snapshot.Head {
			continue
		}
		if mine := o.Line == d.volume[0].Line; mine && !h.here {
			h.offset, h.here = o.Offset, true
		} else if !mine && (settled || slices.Contains(d.earlier, o.Line)) {
			h.here = false
			break
		}
	}
	if h.owners > manyOwners {
		if len(d.homes) == maxHomes || d.homes == nil {
			d.homes = map[allocator.Address]home{}
		}
		d.homes[at] = h
	}
	return h, nil
}

// scan returns the next windows that are in many fragments. It holds no step,
// so what it finds may change before it is moved.
func (d *layoutPlan) scan(job *jobs.Job) (found []window, err error) {
	view := d.cleaner.core.View()
	defer func() { view.Close() }()
	fragmentBytes := int64(goodFragmentBytes)
	if d.unasked {
		fragmentBytes = poorFragmentBytes
	}
	var (
		w          window
		packer     packer
		before     block.Ref // in the volume
		seen, held int
	)
	end := func() {
		if w.fragments > 2+w.bytes/fragmentBytes {
			found, held = append(found, w), held+len(w.entries)
		}
		w = window{}
	}
	pace := job.Pacer()
	for e, err := range d.blocks(job, d.next) {
		if seen++; seen%blockmap.PageBlocks == 0 {
			pace()
		}
		if seen%maxMoveBlocks == 0 { // lets go of old runs
			view.Close()
			view = d.cleaner.core.View()
		}
		var h home
		if err == nil {
			h, err = d.homeOf(view.WithContext(job), e.Ref.Address)
		}
		if err != nil {
			return nil, err
		}
		if h.here && h.offset == e.Offset {
			if packer.add(d.cleaner.Segments.SegmentBytes(), e.Ref.Length) {
				if end(); len(found) == layoutWindows || held >= maxMoveBlocks {
					d.next = e.Offset
					return found, nil
				}
			}
			if n := len(w.entries); e.Ref.Address != before.End() && (n == 0 || e.Ref.Address != w.entries[n-1].Ref.End()) {
				w.fragments++
			}
			w.entries, w.owners, w.bytes = append(w.entries, e), append(w.owners, h.owners), w.bytes+int64(e.Ref.Length)
		}
		before = e.Ref
		job.Advance(block.Size)
	}
	end()
	d.next = d.end
	return found, nil
}

// run lays the whole range out, and returns how many bytes it moved. It fails
// with ENOSPC if no window has room.
func (d *layoutPlan) run(job *jobs.Job) (moved int64, err error) {
	c := d.cleaner
	for d.next < d.end && err == nil {
		var windows []window
		for windows, err = d.scan(job); len(windows) > 0 && err == nil; {
			to := c.yielding(job)
			if to.Mark = segment.Arranged; d.unasked {
				to.Keep = c.Accounts.Reserves().Floor(space.Writing)
			}
			err = c.withRoom(job, to, func(to placement) error {
				done, err := d.step(job, windows, to)
				windows, moved = windows[done.sources:], moved+done.bytes
				return err
			})
		}
	}
	return moved, cmp.Or(err, c.settle(job))
}

// step moves the first few windows. The outcome counts those as its sources.
func (d *layoutPlan) step(job *jobs.Job, windows []window, to placement) (outcome, error) {
	m := d.cleaner.Mover
	if err := m.beginStep(job); err != nil {
		return outcome{}, err
	}
	defer job.EndStep()
	mv := m.newMove()
	if m.budget() > 0 {
		if err := mv.takeSurvivors(job, len(windows), to); err != nil {
			mv.end()
			return outcome{}, err
		}
	}
	done := outcome{sources: len(mv.survivors)}
	loads, err := d.choose(mv, windows[:done.sources])
	if done.sources == 0 {
		err = errNoRoom
	}
	if err == nil {
		done.bytes, err = mv.copy(job, loads, to)
	}
	if err != nil {
		mv.end()
		return outcome{}, err
	}
	if err := m.commit(job, mv); err != nil {
		return outcome{}, err
	}
	return done, nil
}

var errVolumeGone = errors.New("the volume was deleted or rolled back")

// choose puts into a move the blocks of some windows that are still where the
// scan found them, and returns what goes into each survivor.
func (d *layoutPlan) choose(mv *move, windows []window) ([][]*item, error) {
	chosen, taken := make([][]allocator.Address, len(windows)), map[allocator.Address]bool{}
	for i, w := range windows {
		for n, e := range w.entries {
			var now [1]block.Ref
			if err := d.cleaner.Map.Read(d.volume, e.Offset, now[:]); err != nil {
				return nil, err
			}
			if ref := now[0]; ref.Sum == e.Ref.Sum && ref.Length == e.Ref.Length && !taken[ref.Address] {
				mv.choose(item{from: ref}, w.owners[n])
				chosen[i], taken[ref.Address] = append(chosen[i], ref.Address), true
			}
		}
	}
	// Nobody holds the volume open. If it is gone, its map may have named freed blocks.
	if _, _, ok := d.cleaner.core.HeadOf(d.volume[0].Line); !ok {
		return nil, errVolumeGone
	}
	mv.announce()
	loads := make([][]*item, len(windows))
	for i, addresses := range chosen {
		for _, at := range addresses {
			loads[i] = append(loads[i], mv.sourceOf(at).find(at))
		}
	}
	return loads, nil
}
