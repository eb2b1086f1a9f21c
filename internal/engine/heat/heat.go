// Package heat counts how often clients read each segment, so that the segments worth a place
// on a fast device can be told from the rest. It keeps four bytes for each, and stores nothing.
//
// Heat is a share of the recent reads, and not a rate: all counts are halved whenever there
// have been enough to make the fast devices' worth of segments warm. So the same limits suit
// pools of any size and speed.
//
// Invariant: reading a range in ascending order, in pieces of any size, adds at most one to a segment.
package heat

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"dedupvol/allocator"
)

// Heat is a count of reads that fades.
type Heat uint32

const (
	// Hot is worth a place on a fast device. Even reads over four times what those hold reach 8,
	// and over half of it, 32.
	Hot Heat = 20
	// Warm is worth keeping there.
	Warm Heat = 6
	// Reads of a segment at maxHeat are not counted, so that they make no other segment fade.
	maxHeat Heat = 63
	// readsPerHalving is how many reads count between two halvings, for each segment of fast space.
	readsPerHalving = 16
	// maxListed bounds the hot segments that wait to be looked at.
	maxListed = 4096
)

// A cell has a segment's heat, whether it has been listed as hot, and where it was last read.
const (
	heatShift    = 24
	listedBit    = 1 << 23
	positionMask = listedBit - 1
)

// Map has the heat of a pool's segments. It is safe for concurrent use, though reads at the
// same instant may count as one. Its zero value counts nothing.
type Map struct {
	grid    atomic.Pointer[grid]
	counted atomic.Int64 // since the last halving

	mu     sync.Mutex
	listed map[allocator.Address]struct{}
}

type grid struct {
	segmentBytes, window int64
	cells                map[allocator.DeviceID][]atomic.Uint32
}

// Cover makes m count the reads of devices of some sizes, in a pool whose fast devices have room
// for so many segments. With no devices it counts none. A device that keeps its size keeps its heat.
func (m *Map) Cover(deviceBytes map[allocator.DeviceID]int64, segmentBytes, fastSegments int64) {
	if len(deviceBytes) == 0 {
		m.grid.Store(nil)
		return
	}
	old, g := m.grid.Load(), &grid{segmentBytes, readsPerHalving * max(1, fastSegments), map[allocator.DeviceID][]atomic.Uint32{}}
	for id, bytes := range deviceBytes {
		if n := int(bytes / segmentBytes); old != nil && len(old.cells[id]) == n {
			g.cells[id] = old.cells[id]
		} else {
			g.cells[id] = make([]atomic.Uint32, n)
		}
	}
	m.grid.Store(g)
}

// cell returns that of the segment which an address lies in, or nil.
func (g *grid) cell(at allocator.Address) *atomic.Uint32 {
	if g == nil {
		return nil
	}
	if cells, i := g.cells[at.Device()], at.Offset()/g.segmentBytes; i < int64(len(cells)) {
		return &cells[i]
	}
	return nil
}

// Counting reports whether Note does anything.
func (m *Map) Counting() bool { return m.grid.Load() != nil }

// Note counts a read that begins at an address, unless it lies beyond the segment's last one.
// That leaves out scans, however many run at once, and half of all random reads.
func (m *Map) Note(at allocator.Address) {
	g := m.grid.Load()
	cell := g.cell(at)
	if cell == nil {
		return
	}
	old, position := cell.Load(), uint32(at.Offset()%g.segmentBytes)
	heat, listed := Heat(old>>heatShift), old&listedBit
	counts := position <= old&positionMask && heat < maxHeat
	if counts {
		heat++
	}
	if heat >= Hot && listed == 0 && m.list(at.Add(-int64(position))) {
		listed = listedBit
	}
	cell.Store(uint32(heat)<<heatShift | listed | position)
	if counts && m.counted.Add(1) >= g.window && m.counted.Swap(0) >= g.window {
		m.Halve()
	}
}

func (m *Map) list(segment allocator.Address) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.listed) >= maxListed {
		return false
	}
	if m.listed == nil {
		m.listed = map[allocator.Address]struct{}{}
	}
	m.listed[segment] = struct{}{}
	return true
}

// Halve lets all heat fade.
func (m *Map) Halve() {
	if g := m.grid.Load(); g != nil {
		for _, cells := range g.cells {
			for i := range cells {
				if old := cells[i].Load(); old>>heatShift != 0 {
					cells[i].Store(old>>(heatShift+1)<<heatShift | old&positionMask)
				}
			}
		}
	}
}

// Of returns the heat of the segment that an address lies in.
func (m *Map) Of(at allocator.Address) Heat {
	if cell := m.grid.Load().cell(at); cell != nil {
		return Heat(cell.Load() >> heatShift)
	}
	return 0
}

// Set gives a segment the heat of the data that it has received, or 0 once it is free.
func (m *Map) Set(segment allocator.Address, heat Heat) {
	if cell := m.grid.Load().cell(segment); cell != nil {
		cell.Store(uint32(heat) << heatShift)
	}
}

// Hottest returns the hot segments that wanted accepts, the hottest first. It forgets the
// others until they become hot again.
func (m *Map) Hottest(wanted func(allocator.Address) bool) (segments []allocator.Address) {
	m.mu.Lock()
	listed := slices.Sorted(maps.Keys(m.listed))
	m.mu.Unlock()
	heats := map[allocator.Address]Heat{}
	for _, at := range listed {
		if heats[at] = m.Of(at); heats[at] >= Hot && wanted(at) {
			segments = append(segments, at)
			continue
		}
		m.mu.Lock()
		delete(m.listed, at)
		m.mu.Unlock()
	}
	slices.SortStableFunc(segments, func(a, b allocator.Address) int { return int(heats[b]) - int(heats[a]) })
	return segments
}
