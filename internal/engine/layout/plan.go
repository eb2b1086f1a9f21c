package layout

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/mover"
	"dedupvol/internal/engine/space"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
	"dedupvol/snapshot"
)

const (
	// stepWindows is how many windows one step moves.
	stepWindows = 16
	// goodFragmentBytes is the mean fragment that is long enough to leave alone.
	goodFragmentBytes = 256 << 10
	// poorFragmentBytes takes its place when nobody has asked for the layout. The window
	// must then also be paid for; see displacedBytes.
	poorFragmentBytes = 96 << 10
	// A block with more than manyOwners has its home cached. Otherwise a volume
	// that repeats one block would list all its owners again at each offset.
	manyOwners, maxHomes = 16, 1 << 16
)

// plan lays a range of one volume out in logical order.
//
// A block's home is its lowest offset in the first volume named that sees it.
// The blocks at home are cut into windows that fill a survivor each, and a window
// moves only if it is in many fragments. Neither rule depends on where blocks
// lie, so a second run finds nothing to move.
type plan struct {
	arranger  *Arranger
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
func (d *plan) blocks(ctx context.Context, first block.Offset) iter.Seq2[blockmap.Entry, error] {
	return func(yield func(blockmap.Entry, error) bool) {
		var refs blockmap.Refs
		for page, err := range d.arranger.Map.Occupied(d.volume, blockmap.PageOf(first), blockmap.PageOf(d.end-1)+1) {
			if err = cmp.Or(err, ctx.Err()); err == nil {
				err = d.arranger.Map.Read(d.volume, page.First(), refs[:])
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

// measure counts the volume's stored blocks from an offset on, and the device reads that
// fetch them in order. checksum changes when any of them moves. It reads only the block map,
// so it costs far less than a scan, which asks for each block's owners.
func (d *plan) measure(ctx context.Context, first block.Offset) (blocks, fragments int64, checksum uint64, err error) {
	const prime = 1099511628211 // FNV's
	var end allocator.Address
	for e, err := range d.blocks(ctx, first) {
		if err != nil {
			return 0, 0, 0, err
		}
		if blocks++; e.Ref.Address != end {
			fragments++
		}
		end, checksum = e.Ref.End(), ((checksum^uint64(e.Offset))*prime^uint64(e.Ref.Address))*prime
	}
	return blocks, fragments, checksum, nil
}

func (d *plan) homeOf(view *backlog.View, at allocator.Address) (home, error) {
	h, known := d.homes[at]
	if known {
		return h, nil
	}
	settled := d.unasked && d.arranger.Segments.Get(at).Flags&segment.Arranged != 0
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
func (d *plan) scan(job *jobs.Job) (found []window, err error) {
	view := d.arranger.Core.View()
	defer func() { view.Close() }()
	fragmentBytes := int64(goodFragmentBytes)
	if d.unasked {
		fragmentBytes = poorFragmentBytes
	}
	var (
		w          window
		packer     mover.Packer
		before     block.Ref // in the volume
		seen, held int
	)
	end := func() {
		if w.fragments > 2+w.bytes/fragmentBytes && (!d.unasked || w.bytes <= maxAmplification*w.displacedBytes(d.arranger.Segments)) {
			found, held = append(found, w), held+len(w.entries)
		}
		w = window{}
	}
	pace := job.Pacer()
	for e, err := range d.blocks(job, d.next) {
		if seen++; seen%blockmap.PageBlocks == 0 {
			pace()
		}
		if seen%mover.MaxBlocks == 0 { // a view keeps merged runs from being freed
			view.Close()
			view = d.arranger.Core.View()
		}
		var h home
		if err == nil {
			h, err = d.homeOf(view.WithContext(job), e.Ref.Address)
		}
		if err != nil {
			return nil, err
		}
		if h.here && h.offset == e.Offset {
			if packer.Add(d.arranger.Segments.SegmentBytes(), e.Ref.Length) {
				if end(); len(found) == stepWindows || held >= mover.MaxBlocks {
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
func (d *plan) run(job *jobs.Job) (moved int64, err error) {
	for d.next < d.end && err == nil {
		var windows []window
		for windows, err = d.scan(job); len(windows) > 0 && err == nil; {
			to := mover.Destination{Serial: d.arranger.Jobs.Busy(), Pace: job.Pacer(), Mark: segment.Arranged}
			if d.unasked {
				to.Keep = d.arranger.Accounts.Reserves().Floor(space.Writing)
			}
			err = d.arranger.Cleaner.WithRoom(job, to, func(to mover.Destination) error {
				done, err := d.arranger.Mover.Run(job, mover.Order{To: to, Choose: func(p mover.Plan) error {
					return p.TakeGroups(len(windows), func(n int) ([][]mover.Block, error) { return d.current(windows[:n]) })
				}})
				windows, moved = windows[done.Taken:], moved+done.Bytes
				return err
			})
		}
	}
	return moved, cmp.Or(err, d.arranger.Mover.Settle(job))
}

var errVolumeGone = errors.New("the volume was deleted or rolled back")

// current returns, for each window, the blocks whose content is still what the scan found.
func (d *plan) current(windows []window) ([][]mover.Block, error) {
	groups, taken := make([][]mover.Block, len(windows)), map[allocator.Address]bool{}
	for i, w := range windows {
		for n, e := range w.entries {
			var now [1]block.Ref
			if err := d.arranger.Map.Read(d.volume, e.Offset, now[:]); err != nil {
				return nil, err
			}
			if ref := now[0]; ref.Sum == e.Ref.Sum && ref.Length == e.Ref.Length && !taken[ref.Address] {
				groups[i], taken[ref.Address] = append(groups[i], mover.Block{From: ref, Records: w.owners[n]}), true
			}
		}
	}
	// Nobody holds the volume open. If it is gone, its map may have named freed blocks.
	if _, _, ok := d.arranger.Core.HeadOf(d.volume[0].Line); !ok {
		return nil, errVolumeGone
	}
	return groups, nil
}
