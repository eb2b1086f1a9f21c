// Package lsm is the log-structured merge engine under the block map, the
// fingerprint index and the Backlog. Each of those keeps its own write store,
// shaped for its lookups, and hands it over sorted at a checkpoint.
//
// A table is a list of partitions by key range. A partition is a list of
// immutable runs, oldest first; of records with one key, the newest counts.
//
// Invariants:
//   - A View never changes, and its runs keep their space until it is released.
//   - A merge takes runs that are neighbours in age, so precedence survives it.
//   - A group (see Schema) never spans two partitions.
//   - A run may reach beyond a partition that lists it. Only the part inside
//     counts there.
package lsm

import (
	"math"

	"dedupvol/internal/store/blob"
)

// Key orders records, first column first.
type Key [4]uint64

// MaxKey is the highest key.
var MaxKey = Key{math.MaxUint64, math.MaxUint64, math.MaxUint64, math.MaxUint64}

// Compare returns -1, 0 or 1 as k sorts before, with or after o.
func (k *Key) Compare(o *Key) int {
	for i := range k {
		if k[i] != o[i] {
			if k[i] < o[i] {
				return -1
			}
			return 1
		}
	}
	return 0
}

// before returns the key just below k, which is not the lowest.
func (k Key) before() Key {
	for i := len(k) - 1; i >= 0; i-- {
		if k[i]--; k[i] != math.MaxUint64 {
			break
		}
	}
	return k
}

// sharesPrefix reports whether k and o agree in their first n columns.
func (k *Key) sharesPrefix(o *Key, n int) bool {
	for i := range n {
		if k[i] != o[i] {
			return false
		}
	}
	return true
}

// Record is one row. Columns that a table leaves at zero take no space.
type Record struct {
	Key   Key
	Value [3]uint64
	// Tombstone marks a record that only hides older ones with its key.
	Tombstone bool
}

// Unit is what a Bloom filter remembers of a key. The keys of one unit must be
// a contiguous range.
type Unit [2]uint64

// Schema is what a table's owner fixes for good.
type Schema struct {
	Name  string
	Worth blob.Worth
	Unit  func(Key) Unit
	// GroupColumns is how many leading key columns make a group: the records
	// that a Reducer sees together.
	GroupColumns int
	// StampColumn, unless 0, is a key column that says when a record was made.
	// Runs and pages keep its range, so that a scan can pass over old ones.
	StampColumn int
	// UnitGroups, unless 0, says that a unit is so many consecutive values of the second key
	// column. Runs then get what View.Floor needs.
	UnitGroups uint64
}

// Stamps is a range of stamps, with both ends included.
type Stamps struct{ Least, Greatest uint64 }

var (
	anyStamp = Stamps{0, math.MaxUint64}
	noStamp  = Stamps{math.MaxUint64, 0}
)

func (s Stamps) overlaps(o Stamps) bool { return s.Least <= o.Greatest && o.Least <= s.Greatest }

func (s Stamps) join(o Stamps) Stamps {
	return Stamps{min(s.Least, o.Least), max(s.Greatest, o.Greatest)}
}

// Reducer rewrites a group during a merge, in place and keeping its order.
// whole says that no older run holds more of the group.
type Reducer func(group []Record, whole bool) []Record
