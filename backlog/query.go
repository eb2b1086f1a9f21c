package backlog

import (
	"cmp"
	"context"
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
	ctx  context.Context
}

// View returns the present state, masked by the versions in tree, which must
// not change while the view is in use. The view must be closed.
func (b *Backlog) View(tree *snapshot.Tree) *View {
	return &View{b.table.View(), tree, context.Background()}
}

// WithContext returns the same view, whose queries fail soon after ctx ends.
// Only one of the two is to be closed.
func (v *View) WithContext(ctx context.Context) *View { return &View{v.runs, v.tree, ctx} }

// Close releases the view's runs, so that their space can be reused.
func (v *View) Close() { v.runs.Release() }

// scan returns a cursor over the stored rows of s, which must not be empty.
func (v *View) scan(s Span) *lsm.Cursor {
	last := lsm.Key{uint64(s.End.Address), uint64(s.End.Offset) - 1, math.MaxUint64}
	if s.End.Offset == 0 {
		last[0]--
	}
	return v.runs.Scan(lsm.Key{uint64(s.Start.Address), uint64(s.Start.Offset)}, last)
}

// groups calls visit with the retained records of each address and offset,
// sorted by line, until it returns false.
func (v *View) groups(e Span, visit func(group []Record) bool) error {
	if e.Empty() {
		return nil
	}
	const groupsPerCheck = 64
	var (
		group     []Record
		seen      int
		cancelled error
	)
	err := v.scan(e).Groups(2, func(rows []lsm.Record) bool {
		if seen++; seen%groupsPerCheck == 1 {
			if cancelled = v.ctx.Err(); cancelled != nil {
				return false
			}
		}
		group = group[:0]
		for rest := rows; len(rest) > 0; {
			r, n := join(rest)
			if rest = rest[n:]; r.retained(v.tree) {
				group = append(group, r)
			}
		}
		return len(group) == 0 || visit(group)
	})
	return cmp.Or(err, cancelled)
}

// stream turns a walk over groups into an iterator. If the walk fails, the last pair
// that it yields carries the error.
func stream[T any](v *View, e Span, visit func(group []Record, yield func(T) bool) bool) iter.Seq2[T, error] {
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
func (v *View) Records(e allocator.Extent) iter.Seq2[Record, error] { return v.RecordsIn(SpanOf(e)) }

// RecordsIn is Records for a span.
func (v *View) RecordsIn(e Span) iter.Seq2[Record, error] {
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
func (v *View) Owners(e allocator.Extent) iter.Seq2[Owner, error] {
	return stream(v, SpanOf(e), v.expand)
}

// expand yields the owners of each record of a group. An override owns nothing: it only
// ends what its line inherits.
func (v *View) expand(group []Record, yield func(Owner) bool) bool {
	for _, r := range group {
		if r.From != 0 && !v.inherit(group, r, yield) {
			return false
		}
	}
	return true
}

// inherit yields the versions that see r: those of its own line, and then those of every
// clone whose origin lies between r.From and r.To, up to the clone's override.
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
