package lsm

import (
	"encoding/binary"
	"slices"
	"sync/atomic"

	"github.com/bits-and-blooms/bloom/v3"

	"dedupvol/internal/store/wire"
)

type footer struct {
	fences fences
	// filter has the first lines of the units' filter: all of them, unless the table has a cap.
	filter *bloom.BloomFilter
	lines  uint64
	// groups is the filter of the groups on the listed pages, if there is one and it is kept.
	groups    atomic.Pointer[bloom.BloomFilter]
	allListed bool
}

func newFooter(all []fence, filter, groups *bloom.BloomFilter) *footer {
	f := &footer{fences: packFences(all), filter: filter, allListed: !slices.ContainsFunc(all, func(x fence) bool { return !x.listed })}
	if f.groups.Store(groups); filter != nil {
		f.lines = linesOf(filter)
	}
	return f
}

func (f *footer) groupBytes() int64 {
	if groups := f.groups.Load(); groups != nil {
		return int64(groups.Cap()) / 8
	}
	return 0
}

func (f *footer) bytes() int64 { return f.fences.bytes() + int64(f.filter.Cap())/8 + f.groupBytes() }

func encodeFooter(all []fence, filter, groups *bloom.BloomFilter) []byte {
	var w wire.Writer
	for _, x := range all {
		wire.Put(&w, x.first[:]...)
	}
	if putFilter(&w, filter); all[0].stamps == anyStamp {
		wire.Put(&w, 0)
		return w.Data
	}
	wire.Put(&w, len(all))
	for _, x := range all {
		x.stamps.encode(&w)
	}
	if groups != nil {
		putFilter(&w, groups)
		listed := make([]byte, (len(all)+7)/8)
		for i, x := range all {
			if x.listed {
				listed[i/8] |= 1 << (i % 8)
			}
		}
		w.Bytes(listed)
	}
	return w.Data
}

func putFilter(w *wire.Writer, f *bloom.BloomFilter) {
	words := f.BitSet().Words()
	wire.Put(w, len(words))
	for _, word := range words {
		w.Data = binary.LittleEndian.AppendUint64(w.Data, word)
	}
}

// getFilter returns nil for a filter of no words.
func getFilter(r *wire.Reader) *bloom.BloomFilter {
	words := make([]uint64, r.Count())
	for i := range words {
		words[i] = uint64(r.Uint32()) | uint64(r.Uint32())<<32
	}
	if !r.Require(len(words)*64%filterLineBits == 0) || len(words) == 0 {
		return nil
	}
	return filterOf(words)
}

func (s Stamps) encode(w *wire.Writer) { wire.Put(w, s.Least, s.Greatest-s.Least) }

func getStamps(r *wire.Reader) Stamps {
	least := wire.Get[uint64](r)
	return Stamps{least, least + wire.Get[uint64](r)}
}

func getKey(r *wire.Reader) (k Key) {
	for i := range k {
		k[i] = wire.Get[uint64](r)
	}
	return k
}

func decodeFooter(data []byte, pages int) (*footer, error) {
	r, all := wire.NewReader(data), make([]fence, pages)
	for i := range all {
		all[i] = fence{first: getKey(r), stamps: anyStamp}
	}
	filter := getFilter(r)
	r.Require(filter != nil)
	// Where a footer ends early, zeroes or nothing follow.
	var groups *bloom.BloomFilter
	if r.More() && r.Count() == pages {
		for i := range all {
			all[i].stamps = getStamps(r)
		}
		if r.More() {
			groups = getFilter(r)
		}
	}
	if groups != nil {
		listed := r.Bytes()
		for i := 0; i < pages && r.Require(i/8 < len(listed)); i++ {
			all[i].listed = listed[i/8]>>(i%8)&1 != 0
		}
	}
	return newFooter(all, filter, groups), r.Err()
}
