package lsm

import (
	"math/rand/v2"
	"testing"

	"dedupvol/internal/store/wire"
)

// scatter adds a run of records with random keys, and returns those.
func scatter(t *testing.T, table *Table, random *rand.Rand, records int) (keys []Key) {
	for range records {
		keys = append(keys, Key{random.Uint64() >> 20, random.Uint64N(1 << 18)})
	}
	applyKeys(t, table, 0, func(yield func(Key) bool) {
		for _, k := range keys {
			yield(k)
		}
	})
	return keys
}

func TestScatteredChangesCostNoMoreInManyPartitions(t *testing.T) {
	const records = 64 << 10
	var bytes [2]int64
	for i, partitions := range []int{4, maxPartitions} {
		table, _ := newTestTable(1)
		random := rand.New(rand.NewPCG(1, 0))
		scatter(t, table, random, 16*partitions)
		if _, err := table.CompactPartition(t.Context(), Key{}, MergeOptions{Reduce: keepAll, PartitionRecords: 32}, nil); err != nil || len(table.view.partitions) < partitions*9/10 {
			t.Fatalf("%d partitions: %v", len(table.view.partitions), err)
		}
		var rootBefore, root wire.Writer
		before := table.Stats()
		table.view.Encode(&rootBefore)
		scatter(t, table, random, records)
		table.view.Encode(&root)
		after := table.Stats()
		bytes[i] = after.Bytes - before.Bytes + int64(len(root.Data)-len(rootBefore.Data))
		if runs := after.Runs - before.Runs; runs > maxPartitions/maxSharers || table.Depth() != 2 {
			t.Errorf("%d partitions got %d runs, and are %d deep", partitions, runs, table.Depth())
		}
	}
	if bytes[1] > bytes[0]*21/20 {
		t.Errorf("a checkpoint grew from %d bytes to %d", bytes[0], bytes[1])
	}
}

func TestASharedRunDoesNotMakeEachPartitionDue(t *testing.T) {
	table, _ := newTestTable(1)
	random, options := rand.New(rand.NewPCG(1, 0)), MergeOptions{Reduce: keepAll, PartitionRecords: 2000}
	scatter(t, table, random, 32_000)
	if _, err := table.CompactPartition(t.Context(), Key{}, options, nil); err != nil {
		t.Fatal(err)
	}
	scatter(t, table, random, 6000)
	if due, err := table.Merge(t.Context(), options); due || err != nil {
		t.Errorf("a merge is due for a fifth more records: %v", err)
	}
}

func TestCappedFiltersKnowTheSameSampleInEveryRun(t *testing.T) {
	const capBytes, rounds, records = 16 << 10, 8, 9000
	table, memory := newTestTable(1)
	table.CapFilters(capBytes)
	random := rand.New(rand.NewPCG(1, 0))
	var keys []Key
	check := func(table *Table, wantShare float64) {
		t.Helper()
		suggested, kept := 0, int64(0)
		for _, k := range keys {
			if found, err := collect(table, k, k); err != nil || len(found) != 1 || !table.view.MayHold(k) {
				t.Fatalf("%v is lost: %v", k, err)
			}
			if table.view.Suggests(k) {
				suggested++
			}
		}
		for _, r := range table.view.runs {
			kept += int64(linesOf(r.footer.Load().filter)) * filterLineBytes
		}
		if share := float64(suggested) / float64(len(keys)); kept > capBytes || share < 0.85*wantShare || table.view.Capped() != (wantShare < 1) {
			t.Errorf("%d bytes of filters know %.3f of the keys; want %.3f", kept, share, wantShare)
		}
	}
	for range rounds {
		keys = append(keys, scatter(t, table, random, records)[:400]...)
		check(table, min(1, capBytes/float64(table.Stats().FilterBytes)))
	}
	again := reopened(t, table, memory)
	again.CapFilters(capBytes)
	check(again, capBytes/float64(table.Stats().FilterBytes))

	// Once the table has shrunk, the filters that were cut are whole again.
	for _, r := range table.view.runs[1:] {
		r.views.Add(1) // the reopened table shares their space
	}
	next := table.view.edit()
	next.partitions[0].runs, keys = next.partitions[0].runs[:1], keys[:400]
	table.filters.bytes *= 2
	table.install(next)
	table.fitFilters()
	check(table, 1)
}
