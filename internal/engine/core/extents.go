package core

import (
	"cmp"
	"iter"

	"dedupvol/internal/engine/blockmap"
	"dedupvol/internal/store/block"
)

// Extent is a range of a disk's bytes.
type Extent = struct{ Offset, Length int64 }

// maxJoinBytes keeps the first extent cheap for a caller who wants no more.
const maxJoinBytes = 1 << 30

// occupied yields, a map page at a time, the parts of a range of blocks that
// may be mapped.
func (d *Disk) occupied(first, end block.Offset) iter.Seq2[Extent, error] {
	return func(yield func(Extent, error) bool) {
		if first >= end {
			return
		}
		give := func(page blockmap.Page, err error) bool {
			start := max(first, page.First()).Bytes()
			return yield(Extent{start, min(end, (page+1).First()).Bytes() - start}, err)
		}
		if low, high := blockmap.PageOf(first), blockmap.PageOf(end-1); low == high {
			give(low, nil)
		} else {
			d.core.stores.Map.Occupied(d.ancestry, low, high+1)(give)
		}
	}
}

// joiner turns ascending blocks into extents clipped to a range.
type joiner struct {
	off, end int64
	open     Extent
	yield    func(Extent, error) bool
}

func (j *joiner) blocks() (first, end block.Offset) {
	return block.Offset(j.off / block.Size), block.Offset((j.end + block.Size - 1) / block.Size)
}

func (j *joiner) add(at block.Offset) bool {
	start, end := max(j.off, at.Bytes()), min(j.end, (at+1).Bytes())
	if start >= end {
		return true
	}
	if start != j.open.Offset+j.open.Length || j.open.Length >= maxJoinBytes {
		if !j.flush() {
			return false
		}
		j.open = Extent{Offset: start}
	}
	j.open.Length += end - start
	return true
}

func (j *joiner) flush() bool { return j.open.Length == 0 || j.yield(j.open, nil) }

// extents joins the blocks in which the two versions that load gives of some
// pages differ.
func (d *Disk) extents(off, length int64, pages func(first, end blockmap.Page) iter.Seq2[blockmap.Page, error],
	load func(blockmap.Page) (a, b *blockmap.Refs, err error),
) iter.Seq2[Extent, error] {
	return func(yield func(Extent, error) bool) {
		if err := d.checkRange(off, length); err != nil || length == 0 {
			if err != nil {
				yield(Extent{}, err)
			}
			return
		}
		j := joiner{off: off, end: off + length, yield: yield}
		first, end := j.blocks()
		for page, err := range pages(blockmap.PageOf(first), blockmap.PageOf(end-1)+1) {
			var a, b *blockmap.Refs
			if err = cmp.Or(err, d.scanning.Err()); err == nil {
				a, b, err = load(page)
			}
			if err != nil {
				yield(Extent{}, err)
				return
			}
			for i := range a {
				if a[i] != b[i] && !j.add(page.First()+block.Offset(i)) {
					return
				}
			}
		}
		j.flush()
	}
}

// Mapped yields in order the parts of a range that are not holes.
func (d *Disk) Mapped(off, length int64) iter.Seq2[Extent, error] {
	var refs, holes blockmap.Refs
	return d.extents(off, length, func(first, end blockmap.Page) iter.Seq2[blockmap.Page, error] {
		return d.core.stores.Map.Occupied(d.ancestry, first, end)
	}, func(page blockmap.Page) (a, b *blockmap.Refs, err error) {
		return &refs, &holes, d.core.stores.Map.Read(d.ancestry, page.First(), refs[:])
	})
}

// Changed yields in order the parts of a range where d differs from since, which
// counts as zeroes beyond its end.
func (d *Disk) Changed(since *Disk, off, length int64) iter.Seq2[Extent, error] {
	m := d.core.stores.Map
	sinceBytes, overhang := since.currentSize()
	if !overhang || sinceBytes >= d.size.Load() {
		return d.extents(off, length, func(first, end blockmap.Page) iter.Seq2[blockmap.Page, error] {
			return m.Diverged(d.ancestry, since.ancestry, first, end)
		}, func(page blockmap.Page) (a, b *blockmap.Refs, err error) {
			return m.ReadBoth(d.ancestry, since.ancestry, page)
		})
	}
	// What since has beyond its end is not its content, so d may share that and still differ.
	edge := block.Offset(sinceBytes / block.Size)
	return d.extents(off, length, func(first, end blockmap.Page) iter.Seq2[blockmap.Page, error] {
		return func(yield func(blockmap.Page, error) bool) {
			for page, err := range m.Diverged(d.ancestry, since.ancestry, first, min(end, blockmap.PageOf(edge)+1)) {
				if first = page + 1; !yield(page, err) {
					return
				}
			}
			m.Occupied(d.ancestry, max(first, blockmap.PageOf(edge)), end)(yield)
		}
	}, func(page blockmap.Page) (a, b *blockmap.Refs, err error) {
		a, b, err = m.ReadBoth(d.ancestry, since.ancestry, page)
		for i := range b {
			if at := page.First() + block.Offset(i); at.Bytes() >= sinceBytes || at == edge && a[i] == b[i] {
				b[i] = block.Ref{}
			}
		}
		return a, b, err
	})
}

// CheckMap reads the page of the block map that covers an offset, and returns
// where that page ends. If it fails, no block of the page can be relied on to be readable.
func (d *Disk) CheckMap(off int64) (end int64, err error) {
	var refs blockmap.Refs
	page := blockmap.PageOf(block.Offset(off / block.Size))
	return (page + 1).First().Bytes(), d.core.stores.Map.Read(d.ancestry, page.First(), refs[:])
}
