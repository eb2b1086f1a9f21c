package lsm

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"dedupvol/allocator"
	"dedupvol/internal/store/blob"
	"dedupvol/internal/store/wire"
)

var testSchema = Schema{Name: "test", GroupColumns: 1, Unit: func(k Key) Unit { return Unit{k[0]} }}

func keepAll(group []Record, _ bool) []Record { return group }

func newTestTable(copies int) (*Table, blob.Memory) {
	memory, schema := blob.NewMemory(), testSchema
	if copies == 1 {
		schema.Worth = blob.Plain
	} else {
		schema.Worth = blob.Vital
	}
	return New(schema, Env{memory.Store, rand.Uint64}), memory
}

func collect(t *Table, low, high Key) (records []Record, err error) {
	v := t.View()
	defer v.Release()
	c := v.Scan(low, high)
	for c.Next() {
		records = append(records, c.Record)
	}
	return records, c.Close()
}

func TestTableMatchesAMap(t *testing.T) {
	for seed := range uint64(12) {
		random := rand.New(rand.NewPCG(seed, 0))
		table, memory := newTestTable(1)
		model := map[Key]Record{}
		apply := func() {
			batch, fresh := table.NewBatch(), map[Key]Record{}
			for range random.IntN(700) {
				r := Record{Key: Key{random.Uint64N(2000), random.Uint64N(3)}, Tombstone: random.IntN(5) == 0}
				r.Value = [3]uint64{random.Uint64() >> random.IntN(64), r.Key[0] * 7}
				fresh[r.Key] = r
			}
			for _, r := range fresh {
				batch.Put(r)
			}
			maps.Copy(model, fresh)
			start, end := random.Uint64N(2000), uint64(0)
			if random.IntN(3) == 0 {
				end = start + 1 + random.Uint64N(600)
				batch.Hide(start, end)
			}
			maps.DeleteFunc(model, func(k Key, r Record) bool { return r.Tombstone || start <= k[0] && k[0] < end })
			if err := batch.Apply(); err != nil {
				t.Fatal(err)
			}
		}
		// Room is asked while a merge holds its claim, so runs arrive in mid-merge.
		options := MergeOptions{Reduce: keepAll, PartitionRecords: 600, Room: func(int64) bool {
			if random.IntN(4) == 0 {
				apply()
			}
			return true
		}}
		for range 60 {
			apply()
			for range random.IntN(6) {
				if _, err := table.Merge(t.Context(), options); err != nil {
					t.Fatal(err)
				}
			}
			low := Key{random.Uint64N(2000)}
			high := Key{low[0] + random.Uint64N(2)*random.Uint64N(2000), 5}
			want := slices.DeleteFunc(slices.Collect(maps.Values(model)), func(r Record) bool { return r.Key.Compare(&low) < 0 || r.Key.Compare(&high) > 0 })
			slices.SortFunc(want, func(a, b Record) int { return a.Key.Compare(&b.Key) })
			for _, from := range []*Table{table, reopened(t, table, memory)} {
				if got, err := collect(from, low, high); err != nil || !slices.Equal(got, want) {
					t.Fatalf("seed %d: %v to %v has %d records; want %d (%v)", seed, low, high, len(got), len(want), err)
				}
			}
		}
		if len(table.view.partitions) < 3 {
			t.Errorf("seed %d: only %d partitions", seed, len(table.view.partitions))
		}
		if stats := table.Stats(); stats.Bytes != memory.Bytes(0) {
			t.Errorf("seed %d: the runs have %d bytes, but %d are held", seed, stats.Bytes, memory.Bytes(0))
		}
	}
}

func reopened(t testing.TB, table *Table, memory blob.Memory) *Table {
	var w wire.Writer
	table.view.Encode(&w)
	again := New(table.schema, Env{memory.Store, rand.Uint64})
	if err := again.Decode(wire.NewReader(w.Data)); err != nil {
		t.Fatal(err)
	}
	return again
}

func fill(t testing.TB, table *Table, n uint64, value func(uint64) uint64) {
	batch := table.NewBatch()
	for i := range n {
		batch.Add(&Record{Key: Key{i * 2}, Value: [3]uint64{value(i)}})
	}
	if err := batch.Apply(); err != nil {
		t.Fatal(err)
	}
}

func TestRunsAreBuiltWithoutReadsAndSequencesAreNearlyFree(t *testing.T) {
	table, memory := newTestTable(1)
	fill(t, table, 100_000, func(i uint64) uint64 { return 1<<40 + i*4096 })
	if pages := table.view.runs[0].pages; pages*pageBytes > 100_000 || memory.Media.BytesRead.Load() != 0 {
		t.Fatalf("%d pages, %d bytes read", pages, memory.Media.BytesRead.Load())
	}
}

func TestFiltersSpareMostReads(t *testing.T) {
	table, _ := newTestTable(1)
	const n = 2 * smallRunUnits
	fill(t, table, n, mix)
	wrong := 0
	for i := range uint64(n) {
		if !table.view.MayHold(Key{i * 2}) {
			t.Fatalf("key %d is filtered out", i*2)
		}
		if table.view.MayHold(Key{i*2 + 1}) {
			wrong++
		}
	}
	if wrong > n*3/100 {
		t.Fatalf("%d false positives in %d", wrong, n)
	}
}

func TestDamagedPages(t *testing.T) {
	for name, c := range map[string]struct {
		copies int
		footer bool
		lost   bool
	}{"only copy": {1, false, true}, "one of two copies": {2, false, false}, "footer": {1, true, false}} {
		table, memory := newTestTable(c.copies)
		fill(t, table, 5000, mix)
		r := table.view.runs[0]
		at := r.blob.Extents()[0].Start + 100
		if c.footer {
			at = at.Add(int64(r.pages) * pageBytes)
		}
		if err := memory.Media.WriteAt([]byte("damage"), at); err != nil {
			t.Fatal(err)
		}
		table = reopened(t, table, memory)
		records, err := collect(table, Key{}, MaxKey)
		if errors.Is(err, wire.ErrDamaged) != c.lost || !c.lost && len(records) != 5000 {
			t.Errorf("%s: %d records, %v", name, len(records), err)
		}
		if found := table.view.Verify(context.Background()); len(found) != 1 || found[0].Lost != c.lost {
			t.Errorf("%s: Verify found %v", name, found)
		}
	}
}

// FuzzRun gives a run's data page and footer valid checksums, and scans it.
func FuzzRun(f *testing.F) {
	var s strip
	for i := range uint64(20) {
		s.add(&Record{Key: Key{i, mix(i)}, Value: [3]uint64{i * i}})
	}
	f.Add(s.encode(nil), encodeFooter([]fence{{listed: true}}, newFilter([]uint64{1}), newFilter([]uint64{2})))
	table, memory := newTestTable(1)
	f.Fuzz(func(t *testing.T, data, footer []byte) {
		r := &run{blob: memory.Create(1), pages: 1, last: MaxKey}
		defer r.blob.Abandon()
		for n, body := range [][]byte{data, footer} {
			page := make([]byte, pageBytes)
			copy(page[:bodyBytes], body)
			if sealPage(page, r.id, n); r.blob.Append(page) != nil {
				t.Fatal("no room")
			}
		}
		v := &View{filters: new(filterCap), schema: &table.schema, partitions: []partition{{runs: []*run{r}}}, hidden: deletionVector{{5, 9, 1}}}
		c := v.Scan(Key{1}, MaxKey)
		for n := 0; c.Next(); n++ {
			if n > bodyBytes*stripRows {
				t.Fatal("the scan does not end")
			}
		}
		_ = c.Close()
	})
}

func FuzzTableDescription(f *testing.F) {
	table, memory := newTestTable(1)
	fill(f, table, 5000, mix)
	var w wire.Writer
	table.view.Encode(&w)
	f.Add(w.Data)
	f.Fuzz(func(t *testing.T, data []byte) {
		other := New(testSchema, Env{blob.NewStore(memory.Media, allocator.New(1<<20)), rand.Uint64})
		if other.Decode(wire.NewReader(data)) == nil {
			if records, _ := collect(other, Key{}, MaxKey); len(records) > 5000*len(data) {
				t.Fatalf("%d records", len(records))
			}
		}
	})
}
