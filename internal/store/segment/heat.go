package segment

import (
	"sync/atomic"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
)

// heatCounters bounds the memory of Heat. In a pool with more segments than that, some share
// a counter, and a cold one may then look hot.
const heatCounters = 1 << 16

// Heat counts the blocks that clients have lately read from each segment. It is a hint, and
// is not stored. It is safe for concurrent use, and takes no lock.
type Heat struct {
	segmentShift int
	counters     [heatCounters]atomic.Uint32
}

func (h *Heat) counter(at allocator.Address) *atomic.Uint32 {
	const deviceStride = 40503 // heatCounters over the golden ratio, which keeps the devices far apart
	return &h.counters[(uint64(at.Offset())>>h.segmentShift+uint64(at.Device())*deviceStride)%heatCounters]
}

// NoteRead counts the blocks of one read.
func (h *Heat) NoteRead(refs []block.Ref) {
	for len(refs) > 0 {
		first, n := refs[0], 1
		for n < len(refs) && (refs[n].Address^first.Address)>>h.segmentShift == 0 {
			n++
		}
		if !first.IsHole() {
			h.counter(first.Address).Add(uint32(n))
		}
		refs = refs[n:]
	}
}

// Of returns the count of the segment that an address lies in.
func (h *Heat) Of(at allocator.Address) uint32 { return h.counter(at).Load() }

// Cool halves every count. Calls must not overlap.
func (h *Heat) Cool() {
	for i := range h.counters {
		if n := h.counters[i].Load(); n > 0 {
			h.counters[i].Add(n/2 - n)
		}
	}
}
