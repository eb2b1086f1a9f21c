package lsm

import (
	"errors"
	"iter"
	"math/rand/v2"
	"testing"

	"dedupvol/internal/store/blob"
)

const testUnitGroups = 256

func newStampedTable() (*Table, blob.Memory) {
	memory := blob.NewMemory()
	return New(Schema{
		Name: "test", GroupColumns: 2, StampColumn: 2, UnitGroups: testUnitGroups, Unit: func(k Key) Unit { return Unit{k[0], k[1] / testUnitGroups} },
	}, Env{memory.Store, rand.Uint64}), memory
}

func applyKeys(t *testing.T, table *Table, value uint64, keys iter.Seq[Key]) {
	batch := table.NewBatch()
	for k := range keys {
		batch.Put(Record{Key: k, Value: [3]uint64{value, mix(k[1])}})
	}
	if err := batch.Apply(); err != nil {
		t.Fatal(err)
	}
}

func TestFloorAgreesWithAScan(t *testing.T) {
	for seed := range uint64(6) {
		random := rand.New(rand.NewPCG(seed, 0))
		table, memory := newStampedTable()
		for round := range uint64(25) {
			applyKeys(t, table, round, func(yield func(Key) bool) {
				line, at, step := random.Uint64N(3), random.Uint64N(3000), 1+random.Uint64N(3)*random.Uint64N(30)
				for i := range random.Uint64N(3000) {
					yield(Key{line, (at + i*step) % 6000, round - random.Uint64N(round+1)*(step%2)}) // some go back, as a move's do
				}
				for stamp := range random.Uint64N(2) * 900 { // one group fills pages
					yield(Key{line, 7, stamp})
				}
			})
			if _, err := table.Merge(t.Context(), MergeOptions{Reduce: keepAll, PartitionRecords: 8000}); err != nil {
				t.Fatal(err)
			}
			for _, from := range []*Table{table, reopened(t, table, memory)} {
				for i := range 200 {
					k := Key{random.Uint64N(3), random.Uint64N(6100), random.Uint64N(30)}
					if i%10 == 0 {
						k[1], k[2] = 7, random.Uint64N(1000)
					}
					all, scanErr := collect(from, Key{k[0], k[1]}, k)
					got, found, err := from.view.Floor(k, false)
					if err != nil || scanErr != nil || found != (len(all) > 0) || found && got != all[len(all)-1] {
						t.Fatalf("seed %d: the floor of %v is %v (%v, %v) among %v", seed, k, got, found, err, all)
					}
				}
			}
		}
	}
}

func TestFloorReadsAboutOnePage(t *testing.T) {
	const groups, lookups = 200_000, 2000
	random := rand.New(rand.NewPCG(1, 1))
	table, memory := newStampedTable()
	for stamp, step := range []uint64{1, 4, 10, 30, 30, 100, 100} {
		applyKeys(t, table, 0, func(yield func(Key) bool) {
			for at := uint64(0); at < groups; at += 1 + random.Uint64N(2*step-1) {
				yield(Key{1, at, uint64(stamp + 1)})
			}
		})
	}
	table = reopened(t, table, memory)
	if _, _, err := table.view.Floor(Key{1, 5000, 9}, true); !errors.Is(err, ErrWouldWait) {
		t.Errorf("with no footer loaded: %v", err)
	}
	before := memory.Media.BytesRead.Load()
	for range lookups {
		if _, found, err := table.view.Floor(Key{1, random.Uint64N(groups), 9}, false); !found || err != nil {
			t.Fatal(found, err)
		}
	}
	if reads := (memory.Media.BytesRead.Load() - before) / pageBytes; reads > lookups*11/10 {
		t.Errorf("%d lookups took %d reads", lookups, reads)
	}
	if f := table.view.runs[0].footer.Load(); f.groupBytes() > 1024 || f.fences.bytes() > 10*int64(f.fences.pages) {
		t.Errorf("the dense run has a group filter of %d bytes, and %d bytes for %d fences", f.groupBytes(), f.fences.bytes(), f.fences.pages)
	}
}

func TestTheLargestGroupFiltersMakeWay(t *testing.T) {
	v := new(View)
	for _, mib := range []int{10, 16, 2, 11} {
		r := new(run)
		r.footer.Store(newFooter([]fence{{}}, nil, filterOf(make([]uint64, mib<<20/8))))
		v.runs = append(v.runs, r)
	}
	v.boundGroupFilters()
	for i, r := range v.runs {
		if dropped := r.footer.Load().groupBytes() == 0; dropped != (i == 1) {
			t.Errorf("filter %d: dropped is %v", i, dropped)
		}
	}
}
