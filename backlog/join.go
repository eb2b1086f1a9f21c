package backlog

import (
	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

// join returns the record that begins at the first of some sorted rows, and
// how many rows it takes up.
func join(rows []lsm.Record) (Record, int) {
	row := &rows[0]
	s := stamp(row.Key[3])
	r := Record{
		Reference{allocator.Address(row.Key[0]), Offset(row.Key[1]), snapshot.Line(row.Key[2]), uint16(min(row.Value[1], block.MaxStoredBytes))},
		s.cp(), snapshot.Forever,
	}
	switch {
	case !s.isFrom():
		r.From, r.To = 0, s.cp()
	case row.Value[0] != 0:
		r.To = r.From + snapshot.CP(row.Value[0])
	case len(rows) > 1 && rows[1].Key[2] == row.Key[2] && !stamp(rows[1].Key[3]).isFrom():
		r.To = stamp(rows[1].Key[3]).cp()
		return r, 2
	}
	return r, 1
}

// retained reports whether a record must be kept. A To record without a From is kept
// while its line has a version at or after it. It is either an override, or the end of a
// From record that lies in a run outside this merge.
func (r *Record) retained(tree *snapshot.Tree) bool {
	if r.From == 0 {
		return tree.Retains(r.Line, r.To, snapshot.Forever)
	}
	return tree.Retains(r.Line, r.From, r.To)
}

// Reducer returns the rule for merges: precompute Combined rows, and purge.
func Reducer(tree *snapshot.Tree) lsm.Reducer {
	return func(group []lsm.Record, _ bool) []lsm.Record {
		kept := group[:0]
		for len(group) > 0 {
			r, n := join(group)
			if group = group[n:]; r.retained(tree) {
				kept = append(kept, r.row())
			}
		}
		return kept
	}
}
