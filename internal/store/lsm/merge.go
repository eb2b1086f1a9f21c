package lsm

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"syscall"

	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/wire"
)

const (
	// mergeWidth is the fewest runs worth a merge.
	mergeWidth = 4
	// maxHiddenRanges is how much of the deletion vector a partition may
	// carry before it is rewritten.
	maxHiddenRanges = 1024
	// maxPartitions makes partitions grow once a table is very large, since
	// a checkpoint may write a run to each.
	maxPartitions = 256
)

// ErrNoRoom reports a merge that was not begun for lack of spare space.
var ErrNoRoom = fmt.Errorf("the pool is too full to write its metadata again; delete snapshots or volumes, or add a device: %w", syscall.ENOSPC)

// MergeOptions steer a merge.
type MergeOptions struct {
	Reduce Reducer
	// PartitionRecords is the size at which a partition is split.
	PartitionRecords int
	// LeastRuns makes Merge pass over the partitions that have fewer.
	LeastRuns int
	// Room, if set, is asked whether a merge may write about this many bytes.
	Room func(bytes int64) bool
}

// merge is a claim on the newest runs of a partition.
type merge struct {
	view  *View
	part  int
	first int // index of the oldest run taken
	limit int // records per partition
}

func (m *merge) inputs() []*run { return m.view.partitions[m.part].runs[m.first:] }

func records(runs []*run) (n int) {
	for _, r := range runs {
		n += r.records
	}
	return n
}

// sharers returns how many partitions a run of partition i reaches into.
func (v *View) sharers(i int, r *run) int {
	if last := v.last(i); r.first.Compare(&v.partitions[i].start) >= 0 && r.last.Compare(&last) <= 0 {
		return 1
	}
	return findPartition(v.partitions, &r.last) - findPartition(v.partitions, &r.first) + 1
}

// recordsIn estimates how many records some runs have in partition i.
func (v *View) recordsIn(i int, runs ...*run) (n int) {
	for _, r := range runs {
		n += max(1, r.records/v.sharers(i, r))
	}
	return n
}

// due returns the oldest run of partition i that a merge should take, or -1.
//
// A run is merged once the newer ones are twice its size, which rewrites a
// record about once per factor of three. The oldest run goes sooner, when the
// rest match it, to keep dead records below half of the table.
func (v *View) due(i, limit int) int {
	runs, last := v.partitions[i].runs, v.last(i)
	if len(runs) == 0 {
		return -1
	}
	oldest, newer := v.recordsIn(i, runs[0]), v.recordsIn(i, runs[1:]...)
	if len(runs) > 1 && newer+oldest > limit && newer > oldest/4 ||
		len(runs) >= mergeWidth && newer >= oldest ||
		len(v.hidden.between(v.partitions[i].start[0], last[0])) > maxHiddenRanges {
		return 0
	}
	for first := 1; first+mergeWidth <= len(runs); first++ {
		own := v.recordsIn(i, runs[first])
		if newer -= own; newer >= 2*own {
			return first
		}
	}
	return -1
}

func (t *Table) partitionLimit(o MergeOptions) int {
	return max(o.PartitionRecords, records(t.view.runs)/maxPartitions, 2)
}

// claim marks a partition as being merged, and holds the present view for the merge. The
// caller holds t.mu.
func (t *Table) claim(part, first, limit int) *merge {
	t.view.holders.Add(1)
	t.merging[t.view.partitions[part].start] = true
	return &merge{t.view, part, first, limit}
}

// Merge does the most pressing merge, and reports whether one was due. Calls
// may run in parallel: each takes another partition.
func (t *Table) Merge(ctx context.Context, o MergeOptions) (bool, error) {
	t.mu.Lock()
	best, bestFirst, most, limit := -1, 0, o.LeastRuns-1, t.partitionLimit(o)
	for i, p := range t.view.partitions {
		if len(p.runs) > most && !t.merging[p.start] && t.stuck[p.start] == nil {
			if first := t.view.due(i, limit); first >= 0 {
				best, bestFirst, most = i, first, len(p.runs)
			}
		}
	}
	if best < 0 {
		t.mu.Unlock()
		return false, nil
	}
	m := t.claim(best, bestFirst, limit)
	t.mu.Unlock()
	return true, t.execute(ctx, m, o)
}

// CompactPartition merges whole the partition that holds a key, if it has a run
// that wanted accepts (any, if it is nil). It returns the first key of the next
// partition, or nil after the last. No other merge may be running.
func (t *Table) CompactPartition(ctx context.Context, at Key, o MergeOptions, wanted func(*blob.Blob) bool) (next *Key, err error) {
	t.mu.Lock()
	parts := t.view.partitions
	i := findPartition(parts, &at)
	if i+1 < len(parts) {
		next = &parts[i+1].start
	}
	if !slices.ContainsFunc(parts[i].runs, func(r *run) bool { return wanted == nil || wanted(r.blob) }) {
		t.mu.Unlock()
		return next, nil
	}
	m := t.claim(i, 0, t.partitionLimit(o))
	t.mu.Unlock()
	return next, t.execute(ctx, m, o)
}

func (t *Table) execute(ctx context.Context, m *merge, o MergeOptions) error {
	defer m.view.Release()
	outputs, err := t.rewrite(ctx, m, o)
	start := m.view.partitions[m.part].start
	defer t.fitFilters()
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.merging, start)
	next := t.view.edit()
	switch {
	case err == nil:
		delete(t.stuck, start)
		t.substitute(next, m, outputs)
	case errors.Is(err, wire.ErrDamaged):
		t.stuck[start] = err
	}
	if err != nil {
		abandon(outputs)
	}
	t.install(next)
	return err
}

// rewrite writes the merged records: as one run or, if it takes a whole
// partition that is too large, as one run for each new partition.
func (t *Table) rewrite(ctx context.Context, m *merge, o MergeOptions) (outputs []*run, err error) {
	var bytes int64
	for _, r := range m.inputs() {
		bytes += max(pageBytes, r.blob.Size()/int64(m.view.sharers(m.part, r))) * int64(r.blob.Copies())
	}
	if o.Room != nil && !o.Room(bytes) {
		return nil, ErrNoRoom
	}
	whole, total := m.first == 0, m.view.recordsIn(m.part, m.inputs()...)
	runRecords := math.MaxInt // total is an estimate, and only a whole partition may be split
	if whole && total > m.limit {
		runRecords = total/(total/(m.limit/2)) + 1
	}
	c := m.view.Scan(m.view.partitions[m.part].start, m.view.last(m.part))
	c.tombstones = !whole
	c.open(m.inputs())
	b := newBuilder(t)
	defer b.close()
	groups := 0
	scanErr := c.Groups(t.schema.GroupColumns, func(group []Record) bool {
		if groups++; groups%1024 == 0 && ctx.Err() != nil {
			err = ctx.Err()
			return false
		}
		if whole || !hasTombstone(group) {
			group = o.Reduce(group, whole)
		}
		for i := 0; i < len(group) && err == nil; i++ {
			err = b.add(&group[i])
		}
		if err == nil && b.run != nil && b.run.records >= runRecords {
			outputs, err = b.finish(outputs)
		}
		return err == nil
	})
	if err = errors.Join(err, scanErr); err != nil {
		return outputs, err
	}
	return b.finish(outputs)
}

func hasTombstone(group []Record) bool {
	for i := range group {
		if group[i].Tombstone {
			return true
		}
	}
	return false
}

// substitute puts a merge's outputs in the place of its inputs. Runs that
// arrived meanwhile stay newer.
func (t *Table) substitute(next *View, m *merge, outputs []*run) {
	old := m.view.partitions[m.part]
	i := findPartition(next.partitions, &old.start)
	arrived := next.partitions[i].runs[len(old.runs):]
	parts := []partition{{old.start, slices.Clone(old.runs[:m.first])}}
	for n, r := range outputs {
		r.sequence = m.view.sequence
		if n > 0 {
			var start Key
			copy(start[:t.schema.GroupColumns], r.first[:])
			parts = append(parts, partition{start: start})
		}
		parts[n].runs = append(parts[n].runs, r)
	}
	for _, r := range arrived {
		attach(parts, r)
	}
	// An empty partition joins its neighbour, unless a run of that one
	// reaches into it with records that were merged away.
	if i > 0 && len(parts) == 1 && len(parts[0].runs) == 0 &&
		!slices.ContainsFunc(next.partitions[i-1].runs, func(r *run) bool { return r.last.Compare(&old.start) >= 0 }) {
		parts = nil
	}
	next.partitions = slices.Replace(next.partitions, i, i+1, parts...)
}
