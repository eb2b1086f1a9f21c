package lsm

import (
	"slices"
	"sort"
)

// hiddenRange hides the records whose first key column is in [start, end),
// in runs with a lower sequence.
type hiddenRange struct{ start, end, sequence uint64 }

// deletionVector is sorted, and its ranges are disjoint.
type deletionVector []hiddenRange

// from returns the ranges that end after column.
func (d deletionVector) from(column uint64) deletionVector {
	return d[sort.Search(len(d), func(i int) bool { return d[i].end > column }):]
}

// between returns the ranges that overlap [low, high].
func (d deletionVector) between(low, high uint64) deletionVector {
	d = d.from(low)
	return d[:sort.Search(len(d), func(i int) bool { return d[i].start > high })]
}

// with adds, in place, a range that is no older than any in d.
func (d deletionVector) with(h hiddenRange) deletionVector {
	i, covered := len(d)-len(d.from(h.start)), d.between(h.start, h.end-1)
	pieces := []hiddenRange{h}
	if n := len(covered); n > 0 {
		if first := covered[0]; first.start < h.start {
			pieces = slices.Insert(pieces, 0, hiddenRange{first.start, h.start, first.sequence})
		}
		if last := covered[n-1]; last.end > h.end {
			pieces = append(pieces, hiddenRange{h.end, last.end, last.sequence})
		}
	}
	return slices.Replace(d, i, i+len(covered), pieces...)
}

// pruneHidden drops the ranges that no run of an unpublished view is subject to.
func (v *View) pruneHidden() {
	v.hidden = slices.DeleteFunc(v.hidden, func(h hiddenRange) bool {
		low, high := Key{h.start}, Key{h.end}.before()
		for _, p := range v.partitions[findPartition(v.partitions, &low) : findPartition(v.partitions, &high)+1] {
			for _, r := range p.runs {
				if r.sequence < h.sequence && r.overlaps(&low, &high) {
					return false
				}
			}
		}
		return true
	})
}
