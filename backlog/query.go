package backlog

import (
	"iter"
	"math"
	"sort"

	"dedupvol/allocator"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

// View answers queries about the references that have been flushed. A query's
// range selects the blocks that start in it. Results stream in address order.
type View struct {
	runs *lsm.View
	tree *snapshot.Tree
}

// View returns the present state, masked by the versions in tree, which must
// not change while the view is in use. The view must be closed.
func (b *Backlog) View(tree *snapshot.Tree) *View { return &View{b.table.View(), tree} }

// Close lets go of the view's runs.
func (v *View) Close() { v.runs.Release() }

func (v *View) scan(e allocator.Extent) *lsm.Cursor {
	return v.runs.Scan(lsm.Key{uint64(e.Start)}, lsm.Key{uint64(e.End - 1), math.MaxUint64})
}

// groups calls visit with the retained records of each address and offset,
// sorted by line, until it returns false.
func (v *View) groups(e allocator.Extent, visit func(group []Record) bool) error {
	if e.End <= e.Start {
		return nil
	}
	var group []Record
	return v.scan(e).Groups(2, func(rows []lsm.Record) bool {
		group = group[:0]
		for rest := rows; len(rest) > 0; {
			r, n := join(rest)
			if rest = rest[n:]; r.retained(v.tree) {
				group = append(group, r)
			}
		}
		return len(group) == 0 || visit(group)
	})
}

// stream turns a walk over groups into an iterator that ends with its error.
func stream[T any](v *View, e allocator.Extent, visit func(group []Record, yield func(T) bool) bool) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		more := true
		give := func(item T) bool { return yield(item, nil) }
		err := v.groups(e, func(group []Record) bool {
			more = visit(group, give)
			return more
		})
		if err != nil && more {
			var none T
			yield(none, err)
		}
	}
}

// Records yields the joined records that some version or zombie retains,
// without expanding them to clones.
func (v *View) Records(e allocator.Extent) iter.Seq2[Record, error] {
	return stream(v, e, func(group []Record, yield func(Record) bool) bool {
		for _, r := range group {
			if !yield(r) {
				return false
			}
		}
		return true
	})
}

// Owner says that some versions of a line see a block at an offset.
type Owner struct {
	Reference
	// Versions is ascending and not empty. It must not be changed.
	Versions []snapshot.CP
}

// Owners yields every version that sees a block in the range.
func (v *View) Owners(e allocator.Extent) iter.Seq2[Owner, error] { return stream(v, e, v.expand) }

func (v *View) expand(group []Record, yield func(Owner) bool) bool {
	for _, r := range group {
		if r.From != 0 && !v.inherit(group, r, yield) {
			return false
		}
	}
	return true
}

// inherit yields the versions that see r, in its line and in the clones made
// while it held.
func (v *View) inherit(group []Record, r Record, yield func(Owner) bool) bool {
	if versions := v.tree.Versions(r.Line, r.From, r.To); len(versions) > 0 && !yield(Owner{r.Reference, versions}) {
		return false
	}
	for _, branch := range v.tree.Branches(r.Line, r.From, r.To) {
		clone := Record{r.Reference, 0, snapshot.Forever}
		clone.Line = branch.Line
		i := sort.Search(len(group), func(i int) bool { return group[i].Line >= branch.Line })
		if i < len(group) && group[i].Line == branch.Line && group[i].From == 0 {
			clone.To = group[i].To
		}
		if !v.inherit(group, clone, yield) {
			return false
		}
	}
	return true
}

// Block sums up the references to one stored block.
type Block struct {
	Address allocator.Address
	Length  uint16
	// Live says that some version sees the block. Shared says that several
	// do; if just one does, that is Only.
	Live, Shared bool
	Only         snapshot.Version
	// Records counts the retained records.
	Records int
}

// Blocks yields each block that has retained records. It stops expanding at a block's
// second version, so its cost does not grow with snapshots and clones.
func (v *View) Blocks(e allocator.Extent) iter.Seq2[Block, error] {
	return func(yield func(Block, error) bool) {
		var b Block
		note := func(o Owner) bool {
			version := snapshot.Version{Line: o.Line, CP: o.Versions[0]}
			b.Shared = len(o.Versions) > 1 || b.Live && version != b.Only
			b.Live, b.Only = true, version
			return !b.Shared
		}
		more := true
		err := v.groups(e, func(group []Record) bool {
			if b.Records == 0 || group[0].Address != b.Address {
				if b.Records > 0 {
					more = yield(b, nil)
				}
				b = Block{Address: group[0].Address, Length: group[0].Length}
			}
			if b.Records += len(group); !b.Shared {
				v.expand(group, note)
			}
			return more
		})
		if more && err != nil {
			yield(Block{}, err)
		} else if more && b.Records > 0 {
			yield(b, nil)
		}
	}
}
