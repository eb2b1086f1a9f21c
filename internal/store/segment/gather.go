package segment

import (
	"cmp"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device"
)

const (
	// Reading through a gap up to this long costs less than another request.
	cachedGapBytes, remoteGapBytes = 12 << 10, 32 << 10
	// maxGapBytes bounds all the gaps of one Gather.
	maxGapBytes = 1 << 20
	// longRunBytes is the shortest run that is worth a request past the page cache.
	longRunBytes = 96 << 10
	// maxParallelReads is how many requests one Gather has under way on
	// devices without a page cache.
	maxParallelReads = 64
)

// Gather fetches many blocks together: sorted, joined where they lie close, and
// with all requests under way at once. It verifies nothing. It serves one
// goroutine, and keeps its memory from one use to the next.
type Gather struct {
	// Stored has each block's bytes, or nil for a hole and where a read failed.
	Stored [][]byte
	// Waited says that some were not in memory.
	Waited bool

	order  []int32 // of the blocks, by address
	runs   []run
	buffer []byte
	huge   *device.HugeBuffer
}

// Release must follow the last use of a Gather that has fetched with Once. It ends the life of Stored.
func (g *Gather) Release() {
	if g.huge != nil {
		g.huge.Release()
		g.huge = nil
	}
}

// run is blocks that one request fetches.
type run struct {
	allocator.Extent
	blocks []int32
	// inPlace says that they are stored verbatim and in order, so they can be read
	// straight to where they are wanted.
	inPlace bool
	// direct says that the extent is widened to whole pages, for ReadOnce.
	direct bool
	data   []byte
	ok     bool
}

// Fetch says how to gather.
type Fetch struct {
	// Out, if set, has room for every block in plain form. Some of Stored may
	// then be those very bytes.
	Out []byte
	// NoWait makes the gathering fail rather than wait for a device.
	NoWait bool
	// Once says that the blocks will not be read from there again. Long runs then
	// go past the page cache, which is cheaper and leaves it to the clients.
	Once bool
	// Uncached says that the bytes must come from storage, since the page cache can hide rot.
	Uncached bool
	// Copy is the one to read.
	Copy Copy
	// Parallel, unless 0, bounds the requests under way on devices without a page cache.
	Parallel int
}

// Gather fills g with the blocks of some refs. It reports false only for NoWait.
func (l *Log) Gather(g *Gather, refs []block.Ref, f Fetch) bool {
	g.plan(l, refs, f.Out != nil)
	if f.Once {
		g.chooseDirect(l)
	}
	g.placeRuns(f)
	missing := 0
	for i := range g.runs {
		r := &g.runs[i]
		// After one miss, the others are probably not cached either.
		if r.ok = missing == 0 && !f.Uncached && f.Copy == Preferred && !r.direct && l.TryReadAt(r.data, r.Start); !r.ok {
			if missing++; f.NoWait {
				return false
			}
		}
	}
	for i := 0; f.Uncached && i < len(g.runs); i++ {
		l.Media.Evict(allocator.Span(l.placeOf(g.runs[i].Start, f.Copy), g.runs[i].Bytes()))
	}
	g.Waited = missing > 0
	l.await(g.runs[len(g.runs)-missing:], f.Copy, cmp.Or(f.Parallel, maxParallelReads))
	for i := range g.runs {
		for r, n := &g.runs[i], 0; r.ok && n < len(r.blocks); n++ {
			ref := refs[r.blocks[n]]
			g.Stored[r.blocks[n]] = r.data[ref.Address-r.Start:][:ref.Length]
		}
	}
	return true
}

// chooseDirect marks the long runs that lie wholly on the devices, and puts them first.
func (g *Gather) chooseDirect(l *Log) {
	n := 0
	for i := range g.runs {
		if r := &g.runs[i]; r.Bytes() >= longRunBytes && !r.inPlace && l.isWritten(r.Start) {
			r.direct, r.Start, r.End = true, r.Start&^(pageBytes-1), (r.End+pageBytes-1)&^(pageBytes-1)
			g.runs[n], g.runs[i] = g.runs[i], g.runs[n]
			n++
		}
	}
}

// placeRuns gives each run its memory. The direct ones are aligned, since they come first.
func (g *Gather) placeRuns(f Fetch) {
	bytes := 0
	for i := range g.runs {
		if r := &g.runs[i]; !r.inPlace {
			bytes += int(r.Bytes())
		}
	}
	rest := g.buffer
	if f.Once && bytes <= device.HugePageBytes {
		if g.huge == nil {
			g.huge = device.TakeHugeBuffer()
		}
		rest = g.huge[:]
	} else if bytes > len(rest) {
		g.buffer = device.AlignedBuffer(bytes + bytes/4)
		rest = g.buffer
	}
	for i := range g.runs {
		if r := &g.runs[i]; r.inPlace {
			r.data = f.Out[int(r.blocks[0])*block.Size:][:r.Bytes()]
		} else {
			r.data, rest = rest[:r.Bytes()], rest[r.Bytes():]
		}
	}
}

func (l *Log) readRun(r *run, c Copy) {
	if r.direct {
		r.ok = l.Media.ReadOnce(r.data, l.placeOf(r.Start, c)) == nil
	} else {
		r.ok = l.readCopy(r.data, r.Start, c) == nil
	}
}

// PrefetchAll starts reading some blocks into the page cache. It uses g as scratch.
func (l *Log) PrefetchAll(g *Gather, refs []block.Ref, c Copy) {
	g.plan(l, refs, false)
	for i := range g.runs {
		l.prefetch(g.runs[i].Extent, c)
	}
}

// PrefetchScattered is PrefetchAll, but leaves long runs to the kernel's own
// readahead, which does them more cheaply.
func (l *Log) PrefetchScattered(g *Gather, refs []block.Ref) {
	g.plan(l, refs, false)
	for i := range g.runs {
		if e := g.runs[i].Extent; e.Bytes() < 2*longRunBytes {
			l.Prefetch(e)
		}
	}
}

// PrefetchSummary starts reading a segment's summary into the page cache.
func (l *Log) PrefetchSummary(segment allocator.Address) {
	if info := l.Table.Get(segment); info.State == Sealed && info.SummaryPages > 0 {
		bytes := int64(info.SummaryPages) * pageBytes
		l.Prefetch(allocator.Span(l.Table.Extent(segment).End.Add(-bytes), bytes))
	}
}

// plan sorts the blocks into runs.
func (g *Gather) plan(l *Log, refs []block.Ref, mayBeInPlace bool) {
	g.Stored, g.order, g.runs = slices.Grow(g.Stored[:0], len(refs))[:len(refs)], g.order[:0], g.runs[:0]
	clear(g.Stored)
	for i, ref := range refs {
		if !ref.IsHole() {
			g.order = append(g.order, int32(i))
		}
	}
	byAddress := func(a, b int32) int { return cmp.Compare(refs[a].Address, refs[b].Address) }
	if !slices.IsSortedFunc(g.order, byAddress) {
		slices.SortFunc(g.order, byAddress)
	}
	gaps := int64(maxGapBytes)
	for rest := g.order; len(rest) > 0; {
		first := refs[rest[0]]
		r := run{Extent: allocator.Extent{Start: first.Address, End: first.End()}, inPlace: mayBeInPlace && l.Codec.Verbatim(first.Length)}
		n, segmentEnd := 1, l.Table.Extent(first.Address).End
		for ; n < len(rest); n++ {
			next := refs[rest[n]]
			gap := int64(next.Address - r.End)
			follows := gap == 0 && l.Codec.Verbatim(next.Length) && rest[n] == rest[n-1]+1
			// A long run is worth reading in place, by itself.
			if next.End() > segmentEnd || r.inPlace && !follows && r.Bytes() > cachedGapBytes && l.Cached(r.Start) ||
				gap > 0 && (gap > min(gaps, remoteGapBytes) || !l.mayBridge(r.Start, gap)) {
				break
			}
			r.End, r.inPlace, gaps = max(r.End, next.End()), r.inPlace && follows, gaps-max(gap, 0)
		}
		r.blocks, rest = rest[:n], rest[n:]
		g.runs = append(g.runs, r)
	}
}

// mayBridge reports whether a read should go through a gap in a segment. It
// cannot while some of the segment is only in memory.
func (l *Log) mayBridge(at allocator.Address, gap int64) bool {
	return (gap <= cachedGapBytes || !l.Cached(at)) && l.isWritten(at)
}

// await reads some runs. The kernel fetches side by side what it is told of beforehand, so
// one goroutine reads all that goes through its cache. Other devices get one for each request.
func (l *Log) await(runs []run, c Copy, parallel int) {
	if len(runs) <= 1 {
		for i := range runs {
			l.readRun(&runs[i], c)
		}
		return
	}
	shares := [][]*run{nil}
	for i := range runs {
		if r := &runs[i]; !l.Media.Cached(l.placeOf(r.Start, c)) {
			shares = append(shares, []*run{r})
		} else if shares[0] = append(shares[0], r); !r.direct {
			l.prefetch(r.Extent, c)
		}
	}
	_ = l.Media.EachUpTo(len(shares), parallel, func(i int) error { // failures are in the runs
		for _, r := range shares[i] {
			l.readRun(r, c)
		}
		return nil
	})
}
