package migrate

import (
	"iter"
	"slices"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/store/block"
	"dedupvol/snapshot"
)

const (
	// defragWindows is how many windows one step looks at.
	defragWindows = 16
	// goodFragmentBytes is the mean fragment that is long enough to leave alone.
	goodFragmentBytes = 256 << 10
)

// layoutPlan lays one volume out in logical order.
//
// A block belongs to the first volume named that sees it, at its lowest offset
// there. The volume's own blocks are cut into windows that fill a survivor
// each, and a window moves only if it is in many fragments. Neither rule
// depends on where blocks lie, so a second run finds nothing to move.
type layoutPlan struct {
	mover   *Mover
	volume  blockmap.Ancestry
	earlier []snapshot.Line
	next    block.Offset
	end     blockmap.Page
}

// newLayoutPlan starts on a volume of some size. earlier has the lines of the
// volumes whose layout comes first.
func (m *Mover) newLayoutPlan(volume blockmap.Ancestry, sizeBytes int64, earlier []snapshot.Line) *layoutPlan {
	return &layoutPlan{mover: m, volume: volume, earlier: earlier, end: blockmap.PageOf(block.Offset((sizeBytes-1)/block.Size)) + 1}
}

// blocks yields the volume's stored blocks from an offset on.
func (d *layoutPlan) blocks(first block.Offset) iter.Seq2[blockmap.Entry, error] {
	return func(yield func(blockmap.Entry, error) bool) {
		var refs blockmap.Refs
		for page, err := range d.mover.Map.Occupied(d.volume, blockmap.PageOf(first), d.end) {
			if err == nil {
				err = d.mover.Map.Read(d.volume, page.First(), refs[:])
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

// Measure returns the volume's stored blocks, and how many device reads it
// takes to read them in order.
func (d *layoutPlan) Measure() (blocks, fragments int64, err error) {
	var end allocator.Address
	for e, err := range d.blocks(0) {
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

// Done reports whether the whole volume has been gone through.
func (d *layoutPlan) Done() bool { return d.next >= d.end.First() }

// owns reports whether a block's first place is this offset of this volume.
// One that was written since the last checkpoint has no place yet.
func (d *layoutPlan) owns(view *backlog.View, e blockmap.Entry) (owned bool, owners int, err error) {
	for o, err := range view.Owners(allocator.Span(e.Ref.Address, 1)) {
		if err != nil {
			return false, 0, err
		}
		if owners++; o.Versions[len(o.Versions)-1] != snapshot.Head {
			continue
		}
		if mine := o.Line == d.volume[0].Line; mine && o.Offset < e.Offset || slices.Contains(d.earlier, o.Line) {
			return false, 0, nil
		} else if mine && o.Offset == e.Offset {
			owned = true
		}
	}
	return owned, owners, nil
}

type window struct {
	refs   []block.Ref
	owners int
	next   block.Offset // where the window after it starts
}

func (w window) fragmented() bool {
	var bytes, fragments int64
	for i, ref := range w.refs {
		if bytes += int64(ref.Length); i == 0 || ref.Address != w.refs[i-1].End() {
			fragments++
		}
	}
	return fragments > 2+bytes/goodFragmentBytes
}

func (d *layoutPlan) windows() (windows []window, err error) {
	view := d.mover.core.View()
	defer view.Close()
	var p packer
	blocks := 0
	for e, err := range d.blocks(d.next) {
		owned, owners := false, 0
		if err == nil {
			owned, owners, err = d.owns(view, e)
		}
		if err != nil {
			return nil, err
		}
		if !owned {
			continue
		}
		if p.add(d.mover.Segments.SegmentBytes(), e.Ref.Length) {
			if n := len(windows); n > 0 {
				if windows[n-1].next = e.Offset; n == defragWindows || blocks >= maxMoveBlocks {
					break
				}
			}
			windows = append(windows, window{next: d.end.First()})
		}
		w := &windows[len(windows)-1]
		w.refs, w.owners, blocks = append(w.refs, e.Ref), w.owners+owners, blocks+1
	}
	return windows, nil
}

// Step deals with the next few windows, and returns how many blocks it passed
// and how many bytes it moved. It fails with ENOSPC if no window has room.
func (d *layoutPlan) Step(job *jobs.Job, to placement) (blocks, bytes int64, err error) {
	m := d.mover
	if err := job.BeginStep(); err != nil {
		return 0, 0, err
	}
	defer job.EndStep()
	windows, err := d.windows()
	if err != nil {
		return 0, 0, err
	}
	mv := m.newMove()
	defer mv.end()
	next, owners := d.end.First(), 0
	var moving []window
	for i, w := range windows {
		if w.fragmented() {
			if owners += w.owners; int64(owners)*recordBytes <= m.Accounts.MetadataRoom() {
				mv.takeSurvivors(1, to)
			}
			if len(mv.survivors) == len(moving) && i == 0 {
				return 0, 0, errNoRoom
			} else if len(mv.survivors) == len(moving) {
				break
			}
			moving = append(moving, w)
			for _, ref := range w.refs {
				mv.choose(item{from: ref})
			}
		}
		next, blocks = w.next, blocks+int64(len(w.refs))
	}
	if len(moving) > 0 {
		mv.announce()
		loads := make([][]*item, len(moving))
		for i, w := range moving {
			for _, ref := range w.refs {
				loads[i] = append(loads[i], mv.sourceOf(ref.Address).find(ref.Address))
			}
		}
		if bytes, err = mv.copy(job, loads, to); err == nil {
			err = m.core.Commit(mv)
		}
	}
	if err == nil {
		d.next = next
	}
	return blocks, bytes, err
}
