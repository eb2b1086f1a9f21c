package lsm

import (
	"math/bits"
	"slices"
)

// order returns the indexes of records, by key.
func order(records []Record) []int32 {
	indexes := make([]int32, len(records))
	for i := range indexes {
		indexes[i] = int32(i)
	}
	sortIndexes(records, indexes, make([]uint64, len(records)), 0)
	return indexes
}

// sortIndexes sorts the indexes of records whose keys agree before some column.
//
// Sorting plain integers is several times quicker than comparing keys. So each index is
// put below the top 32 bits of what varies in that column, and only ties are looked at again.
func sortIndexes(records []Record, indexes []int32, packed []uint64, column int) {
	const fewRecords = 12
	if len(indexes) <= fewRecords || column == len(Key{}) {
		slices.SortFunc(indexes, func(a, b int32) int { return records[a].Key.Compare(&records[b].Key) })
		return
	}
	least, greatest := ^uint64(0), uint64(0)
	for _, i := range indexes {
		least, greatest = min(least, records[i].Key[column]), max(greatest, records[i].Key[column])
	}
	if least == greatest {
		sortIndexes(records, indexes, packed, column+1)
		return
	}
	shift := max(0, bits.Len64(greatest-least)-32)
	for n, i := range indexes {
		packed[n] = (records[i].Key[column]-least)>>shift<<32 | uint64(i)
	}
	slices.Sort(packed)
	for start, n := 0, 0; n < len(packed); n++ {
		indexes[n] = int32(uint32(packed[n]))
		if end := n + 1; end == len(packed) || packed[end]>>32 != packed[n]>>32 {
			if end-start > 1 {
				sortIndexes(records, indexes[start:end], packed[start:end], column)
			}
			start = end
		}
	}
}
