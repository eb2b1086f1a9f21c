package lsm

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestOrderSortsKeysOfAnyShape(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		var masks Key // of the bits that vary
		for c := range masks {
			masks[c] = []uint64{0, 3, 1<<63 | 7, 1<<40 - 1, ^uint64(0)}[random.IntN(5)]
		}
		records, want := make([]Record, random.IntN(600)), []Key{}
		for i := range records {
			for c, mask := range masks {
				records[i].Key[c] = random.Uint64() & mask
			}
			want = append(want, records[i].Key)
		}
		slices.SortFunc(want, func(a, b Key) int { return a.Compare(&b) })
		indexes := order(records)
		if !slices.EqualFunc(indexes, want, func(i int32, k Key) bool { return records[i].Key == k }) ||
			len(slices.Compact(slices.Sorted(slices.Values(indexes)))) != len(records) {
			t.Fatalf("seed %d: keys with the bits %x are not sorted", seed, masks)
		}
	}
}
