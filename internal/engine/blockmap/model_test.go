package blockmap

import (
	"iter"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

// usedPages are those that random writes go to. The last ends the largest disk.
var usedPages = []Page{0, 1, 2, 7, 1<<30 - 1}

// content is all that one version has.
type content map[block.Offset]block.Ref

func (c content) page(p Page) (refs Refs) {
	for at, ref := range c {
		if PageOf(at) == p {
			refs[at%PageBlocks] = ref
		}
	}
	return refs
}

// rig is a map, and beside it a full copy of each version.
type rig struct {
	*testing.T
	*Map
	random   *rand.Rand
	tree     *snapshot.Tree
	versions []snapshot.Version
	model    map[snapshot.Version]content
	// flushed is the tree as of the last flush, and pending the one of a freeze that awaits its flush.
	flushed, pending *snapshot.Tree
}

func newRig(t *testing.T, seed uint64) *rig {
	table := NewTable(lsm.Env{Store: blob.NewMemory().Store, Random: rand.Uint64})
	r := &rig{
		T: t, Map: New(table, 3*cachedPageBytes), random: rand.New(rand.NewPCG(seed, 0)),
		tree: snapshot.NewTree(), flushed: snapshot.NewTree(), model: map[snapshot.Version]content{},
	}
	r.add(r.tree.NewLine(), content{})
	return r
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func collect[T any](seq iter.Seq2[T, error]) (all []T) {
	for v, err := range seq {
		all = append(all, must(v, err))
	}
	return all
}

// refNumbered returns a hole for 0, and otherwise a block that uses every field.
func refNumbered(n int) block.Ref {
	if n == 0 {
		return block.Ref{}
	}
	return block.Ref{Address: allocator.At(allocator.MaxDevice-allocator.DeviceID(n), int64(n)<<33), Sum: ^block.Checksum(n), Length: uint16(block.Size + 1 - n)}
}

func (r *rig) add(v snapshot.Version, c content) snapshot.Version {
	r.versions, r.model[v] = append(r.versions, v), maps.Clone(c)
	return v
}

func (r *rig) snapshot(head snapshot.Version) snapshot.Version {
	return r.add(must(r.tree.Snapshot(head.Line)), r.model[head])
}

func (r *rig) clone(origin snapshot.Version) snapshot.Version {
	return r.add(must(r.tree.Clone(origin)), r.model[origin])
}

func (r *rig) remove(v snapshot.Version) {
	must(v, r.tree.Delete(v))
	r.versions = slices.DeleteFunc(r.versions, func(o snapshot.Version) bool { return o == v })
}

func (r *rig) write(head snapshot.Version, first block.Offset, refs ...block.Ref) {
	old := make([]block.Ref, len(refs))
	for i, ref := range refs {
		at := first + block.Offset(i)
		if old[i], r.model[head][at] = r.model[head][at], ref; ref.IsHole() {
			delete(r.model[head], at)
		}
	}
	r.Write(head.Line, r.tree.Now(), first, old, refs)
}

// halfCheckpoint freezes or, if that was done last, flushes.
func (r *rig) halfCheckpoint() {
	if r.pending == nil {
		r.Freeze()
		r.tree.Advance()
		r.pending = r.tree.Copy()
	} else {
		r.flushed, r.pending = must(r.pending, r.Flush()), nil
	}
}

// checkpoint leaves everything in the runs.
func (r *rig) checkpoint() {
	if r.pending != nil {
		r.halfCheckpoint()
	}
	r.halfCheckpoint()
	r.halfCheckpoint()
}

func (r *rig) mergeOptions() lsm.MergeOptions {
	return lsm.MergeOptions{Reduce: Reducer(r.flushed), PartitionRecords: 1000}
}

func (r *rig) compact() {
	for from := new(lsm.Key); from != nil; {
		from = must(r.table.CompactPartition(r.Context(), *from, r.mergeOptions(), nil))
	}
}

// inMemory fills refs if that needs no look at the runs, and reports whether it did.
func (r *rig) inMemory(v snapshot.Version, first block.Offset, refs []block.Ref) bool {
	filled, _ := r.recallOrPlan(Ancestry{v}, first, refs)
	return filled
}

func (r *rig) anyVersion() snapshot.Version { return r.versions[r.random.IntN(len(r.versions))] }

// step makes one random change. Few offsets and blocks are used, so that
// writes often meet and undo each other.
func (r *rig) step() {
	switch v, choice := r.anyVersion(), r.random.IntN(20); {
	case choice < 3:
		r.halfCheckpoint()
	case choice == 3:
		must(r.table.Merge(r.Context(), r.mergeOptions()))
	case choice == 4:
		r.compact()
	case choice < 7 && len(r.versions) > 3:
		r.remove(v)
	case v.CP != snapshot.Head:
		if choice < 11 {
			r.clone(v)
		}
	case choice < 10:
		r.snapshot(v)
	default:
		refs := make([]block.Ref, 1+r.random.IntN(3))
		for i := range refs {
			refs[i] = refNumbered(r.random.IntN(4))
		}
		r.write(v, usedPages[r.random.IntN(len(usedPages))].First()+block.Offset(r.random.IntN(2)*(PageBlocks-3)), refs...)
	}
}

// forSeeds runs a test on several new rigs.
func forSeeds(t *testing.T, test func(*rig)) {
	for seed := range uint64(25) {
		if test(newRig(t, seed)); t.Failed() {
			t.Fatalf("the seed was %d", seed)
		}
	}
}
