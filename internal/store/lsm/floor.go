package lsm

import (
	"slices"
	"sync"

	"github.com/bits-and-blooms/bloom/v3"
)

// These find one record of a table whose keys are a group of two columns and then a stamp,
// usually by reading one page of one run.
//
// Scattered changes leave every young run with a few groups of every unit, so the units'
// filter rules none of them out. Such a run has a second filter, of the groups on its
// sparse pages. On other pages a lookup would mostly find its group anyway.

const (
	// The group filters of a table may take groupFilterBytes, and a byte for so many of its
	// records. Beyond that the largest are dropped, and lookups read more.
	groupFilterBytes     = 24 << 20
	recordsPerFilterByte = 8
	// A run with fewer groups to a unit than this gets more bits for each. Such runs are many,
	// as in a chain of clones, and one lookup tests them all.
	thinUnitGroups = 32
)

func groupHash(k *Key) uint64 { return Unit{k[0], k[1]}.hash() }

// groupList collects the groups of a run's sparse pages, as those are built.
type groupList struct {
	hashes []uint64
	units  int // that those lie in

	// These are of the page being filled. Its groups are in hashes from pageStart on.
	pageStart, pageUnits int
	last                 Key
}

func (l *groupList) reset() { *l = groupList{hashes: l.hashes[:0]} }

// add takes the rows of a strip.
func (l *groupList) add(schema *Schema, s *strip, rows int) {
	for i := range rows {
		k, opens := Key{s.column[0][i], s.column[1][i]}, len(l.hashes) == l.pageStart
		if opens || k[0] != l.last[0] || k[1]/schema.UnitGroups != l.last[1]/schema.UnitGroups {
			l.pageUnits++
		}
		if opens || k != l.last {
			l.hashes, l.last = append(l.hashes, groupHash(&k)), k
		}
	}
}

// endPage reports whether the page is sparse, and forgets its groups if not. The first and
// the last unit of a dense page lie partly on its neighbours.
func (l *groupList) endPage(schema *Schema) (sparse bool) {
	if sparse = 2*uint64(len(l.hashes)-l.pageStart) < uint64(max(1, l.pageUnits-1))*schema.UnitGroups; sparse {
		l.units += l.pageUnits
	} else {
		l.hashes = l.hashes[:l.pageStart]
	}
	l.pageStart, l.pageUnits = len(l.hashes), 0
	return sparse
}

func (l *groupList) filter() *bloom.BloomFilter {
	if len(l.hashes) == 0 {
		return nil
	}
	if len(l.hashes) < thinUnitGroups*l.units {
		return sizedFilter(l.hashes, smallRunUnitBits)
	}
	return sizedFilter(l.hashes, largeRunUnitBits)
}

// boundGroupFilters drops the largest group filters until the rest fit.
func (v *View) boundGroupFilters() {
	for {
		var largest *footer
		room, most := int64(groupFilterBytes), int64(0)
		for _, r := range v.runs {
			room += int64(r.records / recordsPerFilterByte)
			if f := r.footer.Load(); f != nil {
				bytes := f.groupBytes()
				if room -= bytes; bytes > most {
					largest, most = f, bytes
				}
			}
		}
		if room >= 0 {
			return
		}
		largest.groups.Store(nil)
	}
}

// floorSearch is the scratch state of Floor.
type floorSearch struct {
	page    [pageBytes]byte
	fences  fenceReader
	strip   strip
	touched uint64 // keeps the compiler from dropping touchFilters' loads
}

var floorSearches = sync.Pool{New: func() any { return new(floorSearch) }}

// Floor returns the last record of k's group that is not after k, if there is one. The table
// must have UnitGroups, and neither tombstones nor hidden ranges. With noWait it returns
// ErrWouldWait rather than wait for a device.
func (v *View) Floor(k Key, noWait bool) (best Record, found bool, err error) {
	s := floorSearches.Get().(*floorSearch)
	defer floorSearches.Put(s)
	defer s.fences.reset(nil)
	group, unitHash, hash := Key{k[0], k[1]}, v.schema.Unit(k).hash(), groupHash(&k)
	// A move writes old records again, so a newer run may hold an earlier stamp than an older one.
	wanted := Stamps{0, k[2]}
	runs := v.partitions[findPartition(v.partitions, &k)].runs
	s.touchFilters(runs, hash)
	for _, r := range slices.Backward(runs) {
		if !r.overlaps(&group, &k) || !r.stamps.overlaps(wanted) {
			continue
		}
		f, err := v.footerOf(r, noWait)
		if err != nil {
			return best, false, v.schema.named(err)
		}
		groups := f.groups.Load()
		unlisted := groups != nil && !filterHas(groups, hash)
		if unlisted && f.allListed || f.test(unitHash) == absent {
			continue
		}
		s.fences.reset(&f.fences)
		page := s.fences.find(&k)
		if fence := s.fences.at(page); unlisted && fence.listed || !fence.stamps.overlaps(wanted) {
			continue
		}
		var row Record
		if err := s.floorIn(r, page, &k, &row, noWait); err != nil {
			return best, false, v.schema.named(err)
		}
		if row.Key.sharesPrefix(&k, 2) && row.Key[2] >= wanted.Least {
			if best, found, wanted.Least = row, true, row.Key[2]+1; row.Key[2] == k[2] {
				break
			}
		}
	}
	return best, found, nil
}

// touchFilters brings each run's line for a group into the processor's cache. The tests would
// wait for those in turn; here they overlap.
func (s *floorSearch) touchFilters(runs []*run, hash uint64) {
	for _, r := range runs {
		if f := r.footer.Load(); f != nil {
			if groups := f.groups.Load(); groups != nil {
				s.touched += groups.BitSet().Words()[lineFor(linesOf(groups), hash)*filterLineBits/64]
			}
		}
	}
}

// floorIn reads the last row that is not after k, from a page that starts at or before k.
func (s *floorSearch) floorIn(r *run, number int, k *Key, row *Record, noWait bool) error {
	page := s.page[:]
	if noWait && !r.tryRead(page, number) {
		return ErrWouldWait
	} else if !noWait {
		if err := r.read(page, number); err != nil {
			return err
		}
	}
	at := stripFor(page, k)
	if end := stripEnd(page, at); end == 0 || !s.strip.decode(page, at, end) || s.strip.floor(k) < 0 {
		return r.malformed(number)
	}
	s.strip.get(s.strip.floor(k), row)
	return nil
}
