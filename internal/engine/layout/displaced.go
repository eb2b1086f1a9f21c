package layout

import (
	"cmp"
	"slices"

	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

// maxAmplification is the most bytes that are laid out unasked for each byte that clients write.
const maxAmplification = 4

// chained reports whether two blocks of a window lie in order, and would be adjacent if none
// between them had been overwritten.
func (w *window) chained(i, next int, table *segment.Table) bool {
	a, b := w.entries[i], w.entries[next]
	gap := int64(b.Ref.Address - a.Ref.End())
	if gap == 0 && next > i+1 {
		// In the log, these were scattered writes in rising order. In a survivor, the cleaner
		// has squeezed out what was overwritten.
		return table.Get(b.Ref.Address).FrameBytes == 0
	}
	return next > i && gap <= (int64(b.Offset-a.Offset)-1)*block.MaxStoredBytes
}

// displacedBytes returns how much of a window small writes have put out of place: all that is
// in short stretches of chained blocks, except for the longest.
//
// A write displaces only its own bytes, since the stretch that it lands in goes on behind it, and
// laying the window out leaves none displaced. So these bytes can pay for the move, and pay once.
// That needs no record of past writes, and holds across restarts.
func (w *window) displacedBytes(table *segment.Table) int64 {
	// In address order, each chain's blocks follow one another.
	order := make([]int, len(w.entries))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(w.entries[a].Ref.Address, w.entries[b].Ref.Address) })
	var chains []int64
	for n, i := range order {
		if n == 0 || !w.chained(order[n-1], i, table) {
			chains = append(chains, 0)
		}
		chains[len(chains)-1] += int64(w.entries[i].Ref.Length)
	}
	var short, longest int64
	for _, bytes := range chains {
		if longest = max(longest, bytes); bytes < poorFragmentBytes {
			short += bytes
		}
	}
	if longest < poorFragmentBytes {
		short -= longest
	}
	return short
}
