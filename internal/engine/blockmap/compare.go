package blockmap

import (
	"cmp"
	"iter"

	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

// EndPage lies beyond the largest disk.
const EndPage Page = 1 << 40

// OnlyIn yields the blocks that one version has and that another, if there is
// one, does not have at the same offset. Its cost follows what was written between them.
func OnlyIn(v *lsm.View, one, other Ancestry) iter.Seq2[block.Ref, error] {
	return func(yield func(block.Ref, error) bool) {
		var a, b pageBuilder
		for page, err := range pagesIn(append(notIn(other, one), notIn(one, other)...), 0, EndPage, lookIn(v)) {
			if err = cmp.Or(err, a.load(v, one, page), b.load(v, other, page)); err != nil {
				yield(block.Ref{}, err)
				return
			}
			for i, ref := range &a.refs {
				if ref != b.refs[i] && !ref.IsHole() && !yield(ref, nil) {
					return
				}
			}
		}
	}
}

// Count returns how many entries a line has, or limit if that is less.
func Count(v *lsm.View, line snapshot.Line, limit int) (n int, err error) {
	c := scan(v, line, 0, EndPage)
	for n < limit && c.Next() {
		n++
	}
	return n, c.Close()
}

// Legacy is an entry that a line inherits from some of its ancestors.
type Legacy struct {
	Entry // as the heir's own
	// Covered is what the ancestors before those have at that offset.
	Covered block.Ref
	// Replaced says that the heir has entries of its own there.
	Replaced bool
}

// Legacies yields the entries that a line inherits from the first n of its origins.
func Legacies(v *lsm.View, heir snapshot.Line, origins Ancestry, n int) iter.Seq2[Legacy, error] {
	return func(yield func(Legacy, error) bool) {
		var own, near, far pageBuilder
		for page, err := range pagesIn(notIn(nil, origins[:n]), 0, EndPage, lookIn(v)) {
			if err = cmp.Or(err, own.load(v, Ancestry{{Line: heir, CP: snapshot.Head}}, page), near.load(v, origins[:n], page), far.load(v, origins[n:], page)); err != nil {
				yield(Legacy{}, err)
				return
			}
			for i, ref := range &near.refs {
				entry := Entry{heir, page.First() + block.Offset(i), near.from[i], ref}
				if near.height[i] > 0 && !yield(Legacy{entry, far.refs[i], own.height[i] > 0}, nil) {
					return
				}
			}
		}
	}
}
