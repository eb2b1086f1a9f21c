package main

import (
	"context"
	"math/rand/v2"
	"slices"

	"dedupvol/allocator"
	"dedupvol/backlog"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/lsm"
	"dedupvol/snapshot"
)

// The synthetic workload of the Backlog paper, on a disk instead of files.
const (
	paperCPs          = 1000
	paperWritesPerCP  = 32000
	paperDiskBlocks   = 1 << 20
	maintenanceCPs    = 100
	hourlyCPs         = 10
	nightlyCPs        = 100
	snapshotsEach     = 4
	cloneEveryCPs     = 14
	maxClones         = 4
	queryRunBlocks    = 8192
	duplicatesPercent = 10
)

type change struct {
	backlog.Reference
	added bool
}

type workloadLine struct {
	id     snapshot.Line
	blocks []allocator.Address
}

// workload decides the changes, so that only the Backlog is timed.
type workload struct {
	random          *rand.Rand
	tree            *snapshot.Tree
	lines           []workloadLine // the first is the volume; the rest are clones
	hourly, nightly []snapshot.Version
	next            allocator.Address
}

// changes returns one CP's. Nine writes in ten are short, as the paper's files
// are, and one in ten goes to a clone.
func (w *workload) changes(out []change) []change {
	for written := 0; written < paperWritesPerCP; {
		line, n := w.lines[0], 1+w.random.IntN(4)
		if w.random.IntN(10) == 0 {
			line = w.lines[w.random.IntN(len(w.lines))]
		}
		if w.random.IntN(10) == 0 {
			n = 1 + w.random.IntN(64)
		}
		for offset := w.random.IntN(paperDiskBlocks - n); n > 0; offset, n, written = offset+1, n-1, written+1 {
			at := w.lines[0].blocks[w.random.IntN(paperDiskBlocks)]
			if at == 0 || w.random.IntN(100) >= duplicatesPercent {
				at, w.next = w.next, w.next+blockBytes
			}
			r := backlog.Reference{Address: line.blocks[offset], Offset: backlog.Offset(offset), Line: line.id, Length: blockBytes}
			if r.Address != 0 {
				out = append(out, change{r, false})
			}
			r.Address, line.blocks[offset] = at, at
			out = append(out, change{r, true})
		}
	}
	return out
}

func (w *workload) endCP(cp int) {
	w.tree.Advance()
	rotate := func(kept *[]snapshot.Version) {
		if *kept = append(*kept, must(w.tree.Snapshot(w.lines[0].id))); len(*kept) > snapshotsEach {
			check(w.tree.Delete((*kept)[0]))
			*kept = (*kept)[1:]
		}
	}
	if cp%hourlyCPs == 0 {
		rotate(&w.hourly)
	}
	if cp%nightlyCPs == nightlyCPs/2 {
		rotate(&w.nightly)
	}
	if cp%cloneEveryCPs == 0 {
		origin := must(w.tree.Snapshot(w.lines[0].id))
		w.lines = append(w.lines, workloadLine{must(w.tree.Clone(origin)).Line, slices.Clone(w.lines[0].blocks)})
		check(w.tree.Delete(origin))
		if len(w.lines) > 1+maxClones {
			check(w.tree.Delete(snapshot.Version{Line: w.lines[1].id, CP: snapshot.Head}))
			w.lines = slices.Delete(w.lines, 1, 2)
		}
	}
}

// query returns the live blocks, and how many a second are answered with all
// their owners, in runs that start at random.
func (w *workload) query(b *backlog.Backlog) (live []allocator.Address, perSecond float64) {
	view := b.View(w.tree)
	defer view.Close()
	for block, err := range view.Blocks(allocator.Whole(1)) {
		if check(err); block.Live {
			live = append(live, block.Address)
		}
	}
	const runs = 500
	answered := 0
	elapsed := seconds(func() {
		for range runs {
			first := w.random.IntN(len(live) - queryRunBlocks)
			var last allocator.Address
			for owner, err := range view.Owners(allocator.Extent{Start: live[first], End: live[first+queryRunBlocks]}) {
				if check(err); owner.Address != last {
					answered, last = answered+1, owner.Address
				}
			}
		}
	})
	return live, float64(answered) / elapsed
}

func (b *bench) backlog() {
	if b.wants("paper") {
		b.paper()
	}
	if b.wants("history") {
		b.history()
	}
}

func (b *bench) paper() {
	memory, tree := blob.NewMemory(), snapshot.NewTree()
	table := backlog.NewTable(lsm.Env{Store: memory.Store, Random: rand.Uint64})
	refs := backlog.Over(table)
	w := workload{random: rand.New(rand.NewPCG(1, 1)), tree: tree, next: allocator.At(1, 0)}
	w.lines = []workloadLine{{tree.NewLine().Line, make([]allocator.Address, paperDiskBlocks)}}
	pages, micros := series{name: "dedupvol"}, series{name: "dedupvol"}
	var changes []change
	var total, window struct{ operations, written, read, seconds float64 }
	for cp := 1; cp <= paperCPs; cp++ {
		changes = w.changes(changes[:0])
		written, read := memory.Media.BytesWritten.Load(), memory.Media.BytesRead.Load()
		window.seconds += seconds(func() {
			for _, c := range changes {
				if c.added {
					refs.Add(c.Reference, tree.Now())
				} else {
					refs.Remove(c.Reference, tree.Now())
				}
			}
			refs.Freeze()
			// As in the paper, only changes that outlast their CP count.
			check(refs.Flush(func(backlog.Reference, bool) { window.operations++ }))
		})
		window.written += float64(memory.Media.BytesWritten.Load() - written)
		total.read += float64(memory.Media.BytesRead.Load() - read)
		if w.endCP(cp); cp%20 == 0 {
			pages.add(float64(cp), window.written/blockBytes/window.operations)
			micros.add(float64(cp), window.seconds*1e6/window.operations)
			total.operations, total.written, total.seconds = total.operations+window.operations, total.written+window.written, total.seconds+window.seconds
			window.operations, window.written, window.seconds = 0, 0, 0
		}
		if cp%maintenanceCPs == 0 {
			check(refs.Maintain(context.Background(), tree))
			memory.Reclaim()
		}
	}
	live, perSecond := w.query(refs)
	header("Backlog", "dedupvol")
	row("4 KiB pages written per reference added or removed", number(total.written/blockBytes/total.operations))
	row("Bytes read for those", number(total.read))
	row("Time per such operation (µs)", number(total.seconds*1e6/total.operations))
	row("Physical data at the end (GiB)", number(float64(len(live))*blockBytes/gib))
	row("Size after maintenance, of physical data (%)", number(100*float64(table.Stats().Bytes)/blockBytes/float64(len(live))))
	row("Blocks answered per second, in runs of 8,192", number(perSecond))
	const style = "lines;unset key"
	b.plot("backlog", panel{"Pages written per operation", "consistency point", style, []series{pages}}, panel{"µs per operation", "consistency point", style, []series{micros}})
}
