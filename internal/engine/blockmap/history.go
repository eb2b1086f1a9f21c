package blockmap

import (
	"iter"

	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

// until returns when entry i of the entries for one offset stops holding.
func until(group []lsm.Record, i int) snapshot.CP {
	if i+1 < len(group) {
		return snapshot.CP(group[i+1].Key[2])
	}
	return snapshot.Forever
}

// Reducer returns the rule for merges: drop the entries that tree retains no
// version of, and the holes that hide nothing.
func Reducer(tree *snapshot.Tree) lsm.Reducer {
	return func(group []lsm.Record, whole bool) []lsm.Record {
		kept := 0
		for i := range group {
			e := entryOf(&group[i])
			if !tree.Retains(e.Line, e.From, until(group, i)) {
				continue
			}
			if whole && e.Ref.IsHole() && (kept > 0 && refOf(&group[kept-1]).IsHole() || kept == 0 && tree.IsRoot(e.Line)) {
				continue
			}
			group[kept] = group[i]
			kept++
		}
		return group[:kept]
	}
}

// Holding says that an offset of a line held a block during [From, To).
// From 0 means that it was inherited.
type Holding struct {
	Entry
	To snapshot.CP
}

// Holdings yields what the Backlog must know of the entries in a view: every
// stored block that tree retains, and every inherited one that a clone has let go.
func Holdings(v *lsm.View, tree *snapshot.Tree) iter.Seq2[Holding, error] {
	return func(yield func(Holding, error) bool) {
		var (
			inherited pageBuilder
			loaded    pageKey
			loadErr   error
		)
		more := true
		err := v.Scan(lsm.Key{}, lsm.MaxKey).Groups(2, func(group []lsm.Record) bool {
			first := entryOf(&group[0])
			if origin, ok := tree.Origin(first.Line); ok && tree.Retains(first.Line, first.From, snapshot.Forever) {
				if key := (pageKey{first.Line, PageOf(first.Offset)}); key != loaded {
					if loaded, loadErr = key, inherited.load(v, tree.Ancestry(origin), key.page); loadErr != nil {
						return false
					}
				}
				if ref := inherited.refs[first.Offset%PageBlocks]; !ref.IsHole() {
					more = yield(Holding{Entry{first.Line, first.Offset, 0, ref}, first.From}, nil)
				}
			}
			for i := 0; i < len(group) && more; i++ {
				if h := (Holding{entryOf(&group[i]), until(group, i)}); !h.Ref.IsHole() && tree.Retains(h.Line, h.From, h.To) {
					more = yield(h, nil)
				}
			}
			return more
		})
		if err == nil {
			err = loadErr
		}
		if err != nil && more {
			yield(Holding{}, err)
		}
	}
}

// Lookup returns the ref of the entry that was made at exactly one
// consistency point, or a hole if the view has none.
func Lookup(v *lsm.View, line snapshot.Line, offset block.Offset, from snapshot.CP) (ref block.Ref, err error) {
	key := lsm.Key{uint64(line), uint64(offset), uint64(from)}
	c := v.Scan(key, key)
	if c.Next() {
		ref = refOf(&c.Record)
	}
	return ref, c.Close()
}
