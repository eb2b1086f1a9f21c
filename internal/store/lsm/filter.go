package lsm

import "github.com/bits-and-blooms/bloom/v3"

// A run's Bloom filter puts all probes for a unit into one 512-bit line, so a
// test costs one cache miss. Small runs are many and hold few of the keys:
// spending more bits on them saves most false positives for little memory.
const (
	filterProbes     = 5
	filterLineBits   = 512
	smallRunUnits    = 128 << 10
	smallRunUnitBits = 14
	largeRunUnitBits = 8
)

// hash is part of the format: the finaliser of SplitMix64, over both words.
func (u Unit) hash() uint64 { return mix(u[0] + mix(u[1])) }

func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

func linesOf(f *bloom.BloomFilter) uint64 { return uint64(f.Cap() / filterLineBits) }

// lineFor returns which of a filter's lines has a hash. Lower hashes get earlier lines.
func lineFor(lines, hash uint64) uint64 { return (hash >> 32) * lines >> 32 }

func locations(line, hash uint64) (at [filterProbes]uint64) {
	hash = mix(hash)
	for i := range at {
		at[i] = line*filterLineBits + hash%filterLineBits
		hash /= filterLineBits
	}
	return at
}

func filterOf(words []uint64) *bloom.BloomFilter { return bloom.From(words, filterProbes) }

func bitsPerUnit(units int) int {
	if units < smallRunUnits {
		return smallRunUnitBits
	}
	return largeRunUnitBits
}

func linesFor(units, bitsEach int) int { return units*bitsEach/filterLineBits + 1 }

func newFilter(hashes []uint64) *bloom.BloomFilter {
	return sizedFilter(hashes, bitsPerUnit(len(hashes)))
}

func sizedFilter(hashes []uint64, bitsEach int) *bloom.BloomFilter {
	f := filterOf(make([]uint64, linesFor(len(hashes), bitsEach)*filterLineBits/64))
	for _, h := range hashes {
		for _, at := range locations(lineFor(linesOf(f), h), h) {
			f.BitSet().Set(uint(at))
		}
	}
	return f
}

func filterHas(f *bloom.BloomFilter, hash uint64) bool {
	at := locations(lineFor(linesOf(f), hash), hash)
	return f.TestLocations(at[:])
}
