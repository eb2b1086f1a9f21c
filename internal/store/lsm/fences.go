package lsm

import (
	"slices"
	"sort"
)

// fence describes one data page of a run.
type fence struct {
	first  Key
	stamps Stamps
	// listed says that the run's group filter has the page's groups.
	listed bool
}

// fences is a run's fence for each page. They are always in memory, so they are packed as the
// rows of a page are, to about a sixth of their size.
type fences struct {
	pages  int
	firsts []Key   // of each strip
	ends   []int32 // of each strip in data
	data   []byte
}

func packFences(all []fence) fences {
	strips := (len(all) + stripRows - 1) / stripRows
	f := fences{pages: len(all), firsts: make([]Key, 0, strips), ends: make([]int32, 0, strips)}
	var s strip
	for some := range slices.Chunk(all, stripRows) {
		s.rows = 0
		for _, x := range some {
			// The mask leaves out a column of zeroes, and so the stamps of a table that has none.
			s.add(&Record{Key: x.first, Value: [3]uint64{x.stamps.Least, x.stamps.Greatest + 1}, Tombstone: x.listed})
		}
		f.data = s.encode(f.data)
		f.firsts, f.ends = append(f.firsts, some[0].first), append(f.ends, int32(len(f.data)))
	}
	f.data = slices.Concat(f.data, make([]byte, 8)) // decoding loads whole words
	return f
}

func (f *fences) bytes() int64 { return int64(len(f.firsts)*(32+4) + len(f.data)) }

// fenceReader unpacks the fences of one run, and keeps the strip that it used last.
type fenceReader struct {
	fences *fences
	number int // of strip, or -1
	strip  strip
}

func (r *fenceReader) reset(f *fences) { r.fences, r.number = f, -1 }

func (r *fenceReader) unpack(number int) {
	if number == r.number {
		return
	}
	start := 0
	if r.number = number; number > 0 {
		start = int(r.fences.ends[number-1])
	}
	r.strip.decode(r.fences.data, start, int(r.fences.ends[number])) // packFences made it
}

// at returns a page's fence.
func (r *fenceReader) at(page int) fence {
	var row Record
	r.unpack(page / stripRows)
	r.strip.get(page%stripRows, &row)
	return fence{row.Key, Stamps{row.Value[0], row.Value[1] - 1}, row.Tombstone}
}

// find returns the last page that starts at or before k, or else the first.
func (r *fenceReader) find(k *Key) int {
	firsts := r.fences.firsts
	r.unpack(max(0, sort.Search(len(firsts), func(i int) bool { return firsts[i].Compare(k) > 0 })-1))
	return r.number*stripRows + max(0, r.strip.floor(k))
}
