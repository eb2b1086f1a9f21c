package datacache

import (
	"math/bits"

	"dedupvol/allocator"
)

// The index is a hash table whose chains run through the records' headers. It
// hashes an address's granule, not the address, so that the blocks of an extent
// can be found without knowing where each starts.

// granule numbers the 512-byte ranges of addresses.
type granule uint64

func granuleOf(at allocator.Address) granule { return granule(at >> 9) }

// bucket returns the head of a granule's chain. Neighbouring granules get
// neighbouring buckets, 64 at a time, so that an extent touches few cache lines.
func (m *memory) bucket(g granule) *position {
	const together, goldenRatio = 64, 0x9e3779b97f4a7c15
	count := uint64(len(m.buckets))
	i, _ := bits.Mul64(uint64(g/together)*goldenRatio, count)
	if i += uint64(g % together); i >= count {
		i -= count
	}
	return &m.buckets[i]
}

// find returns the live record for an address, or nowhere.
func (m *memory) find(at allocator.Address) position {
	if m.closed() {
		return nowhere
	}
	r := *m.bucket(granuleOf(at))
	for r != nowhere && m.header(r).address != at {
		r = m.header(r).next()
	}
	return r
}

func (m *memory) link(r position) {
	h := m.header(r)
	head := m.bucket(granuleOf(h.address))
	h.setNext(*head)
	*head = r
}

func (m *memory) unlink(r position) {
	h := m.header(r)
	head := m.bucket(granuleOf(h.address))
	if *head == r {
		*head = h.next()
		return
	}
	before := m.header(*head)
	for before.next() != r {
		before = m.header(before.next())
	}
	before.setNext(h.next())
}
