package lsm

import (
	"fmt"
	"slices"
	"sort"
	"sync"
	"sync/atomic"

	"dedupvol/internal/store/blob"
)

// Env is what a table needs from its surroundings.
type Env struct {
	Store *blob.Store
	// Random gives run ids. It must be safe for concurrent use.
	Random func() uint64
}

// Table is safe for concurrent use.
type Table struct {
	schema Schema
	store  *blob.Store
	random func() uint64

	mu      sync.Mutex
	view    *View
	merging map[Key]bool  // by partition start
	stuck   map[Key]error // partitions whose last merge met damage
	depth   atomic.Int32
	filters filterCap
}

type partition struct {
	start Key
	runs  []*run // oldest first
}

func findPartition(parts []partition, k *Key) int {
	return max(0, sort.Search(len(parts), func(i int) bool { return parts[i].start.Compare(k) > 0 })-1)
}

// View is a table at one instant.
type View struct {
	schema     *Schema
	filters    *filterCap
	partitions []partition
	hidden     deletionVector
	sequence   uint64
	runs       []*run // those of the partitions, each once
	holders    atomic.Int32
}

// New returns an empty table.
func New(schema Schema, env Env) *Table {
	t := &Table{schema: schema, store: env.Store, random: env.Random, merging: map[Key]bool{}, stuck: map[Key]error{}}
	t.install(&View{schema: &t.schema, partitions: []partition{{}}})
	return t
}

func (t *Table) named(err error) error { return t.schema.named(err) }

func (s *Schema) named(err error) error { return fmt.Errorf("%s: %w", s.Name, err) }

// View returns the present state, which the caller must Release.
func (t *Table) View() *View {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.view.holders.Add(1)
	return t.view
}

// Release ends the caller's use of v.
func (v *View) Release() {
	if v.holders.Add(-1) > 0 {
		return
	}
	for _, r := range v.runs {
		if r.views.Add(-1) == 0 {
			r.blob.Release()
		}
	}
}

// edit returns an unpublished copy. The run lists are still shared.
func (v *View) edit() *View {
	return &View{schema: v.schema, partitions: slices.Clone(v.partitions), hidden: slices.Clone(v.hidden), sequence: v.sequence}
}

// last returns the highest key of partition i.
func (v *View) last(i int) Key {
	if i+1 < len(v.partitions) {
		return v.partitions[i+1].start.before()
	}
	return MaxKey
}

func (t *Table) install(next *View) {
	next.pruneHidden()
	seen, depth := make(map[*run]bool, len(next.partitions)), 0
	for _, p := range next.partitions {
		if t.stuck[p.start] == nil {
			depth = max(depth, len(p.runs))
		}
		for _, r := range p.runs {
			if !seen[r] {
				seen[r] = true
				r.views.Add(1)
				next.runs = append(next.runs, r)
			}
		}
	}
	t.depth.Store(int32(depth))
	next.filters = &t.filters
	t.filters.adjust(next.runs)
	next.holders.Store(1)
	if t.view != nil {
		t.view.Release()
	}
	t.view = next
}

// Depth returns the most runs in any partition that can be merged.
func (t *Table) Depth() int { return int(t.depth.Load()) }

// Stats describes a table's size.
type Stats struct {
	Runs, Records, HiddenRanges int
	Bytes, ResidentBytes        int64
	// FilterBytes is what the units' filters take when they are whole, and all loaded.
	FilterBytes int64
	// Capped says that they are cut short.
	Capped bool
	// Stuck says why some partition cannot be merged, if one cannot.
	Stuck error
}

// Stats measures the present state.
func (t *Table) Stats() Stats {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := Stats{Runs: len(t.view.runs), HiddenRanges: len(t.view.hidden), FilterBytes: filterBytes(t.view.runs), Capped: t.view.Capped()}
	for _, r := range t.view.runs {
		s.Records += r.records
		s.Bytes += r.blob.Size() * int64(r.blob.Copies())
		if f := r.footer.Load(); f != nil {
			s.ResidentBytes += f.bytes()
		}
	}
	for _, p := range t.view.partitions {
		if err := t.stuck[p.start]; err != nil {
			s.Stuck = err
		}
	}
	return s
}

// footerOf returns a run's footer, and loads it if need be.
func (v *View) footerOf(r *run, noWait bool) (*footer, error) {
	if f := r.footer.Load(); f != nil {
		return f, nil
	} else if noWait {
		return nil, ErrWouldWait
	}
	f, err := r.load(v.schema)
	if v.filters.fit(r); v.schema.UnitGroups != 0 {
		v.boundGroupFilters()
	}
	return f, err
}

// MayHold reports false if the Bloom filters prove that there is no record in the unit
// of k. It does no I/O: a run whose footer is not loaded may hold anything.
func (v *View) MayHold(k Key) bool { return v.filtersSay(k, unknown) }

// Suggests is MayHold, but reports false too if a cap has taken the part of the filters that would know.
func (v *View) Suggests(k Key) bool { return v.filtersSay(k, likely) }

func (v *View) filtersSay(k Key, least verdict) bool {
	hash := v.schema.Unit(k).hash()
	for _, r := range v.partitions[findPartition(v.partitions, &k)].runs {
		if f := r.footer.Load(); f == nil || f.test(hash) >= least {
			return true
		}
	}
	return false
}

// TouchFilters brings into the processor's cache the filter lines that MayHold will
// test, for keys of one column. The result only keeps the compiler from dropping the
// loads.
func (v *View) TouchFilters(columns []uint64) (sum uint64) {
	for _, column := range columns {
		k := Key{column}
		hash := Unit{column}.hash()
		for _, r := range v.partitions[findPartition(v.partitions, &k)].runs {
			if f := r.footer.Load(); f != nil && lineFor(f.lines, hash) < linesOf(f.filter) {
				sum += f.filter.BitSet().Words()[lineFor(f.lines, hash)*filterLineBits/64]
			}
		}
	}
	return sum
}

// Blobs returns where the view's runs are stored.
func (v *View) Blobs() []*blob.Blob {
	blobs := make([]*blob.Blob, len(v.runs))
	for i, r := range v.runs {
		blobs[i] = r.blob
	}
	return blobs
}
