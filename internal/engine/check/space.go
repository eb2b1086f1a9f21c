package check

import (
	"cmp"
	"slices"

	"dedupvol/allocator"
)

// Space lists every extent of a pool by what it is, at one instant.
type Space struct {
	Usable, Used, Free, Waiting []allocator.Extent
}

// totalBytes adds up the lengths of some extents.
func totalBytes(extents []allocator.Extent) (bytes int64) {
	for _, e := range extents {
		bytes += e.Bytes()
	}
	return bytes
}

// Verify finds usable space that is not exactly one of used, free and waiting,
// and space that is claimed but not usable.
func (s Space) Verify(f *Findings) {
	type edge struct {
		at     allocator.Address
		excess int
	}
	var edges []edge
	for _, e := range s.Usable {
		edges = append(edges, edge{e.Start, -1}, edge{e.End, 1})
	}
	for _, e := range slices.Concat(s.Used, s.Free, s.Waiting) {
		edges = append(edges, edge{e.Start, 1}, edge{e.End, -1})
	}
	slices.SortFunc(edges, func(a, b edge) int { return cmp.Compare(a.at, b.at) })
	excess := 0
	for i := 0; i+1 < len(edges); i++ {
		excess += edges[i].excess
		switch e := (allocator.Extent{Start: edges[i].at, End: edges[i+1].at}); {
		case e.Bytes() > 0 && excess < 0:
			f.addf(Leaked, "extent %v is neither used, free nor waiting", e)
		case e.Bytes() > 0 && excess > 0:
			f.addf(DoubleUse, "extent %v is claimed twice, or lies outside the devices", e)
		}
	}
}
