// Package redundancy is the one owner of how a pool guards against the loss of devices:
//
//   - a Policy says how much protection new data is to get;
//   - a Placement says where some bytes lie;
//   - its Shape says what is left of them if some devices go;
//   - Read finds bytes that pass their check, and mends those that do not.
//
// Segments and blobs hold Placements and do not look inside them, so a new kind of
// placement is added here.
//
// Invariant: Read returns only bytes that the caller's check has accepted, and writes only such bytes.
package redundancy

import (
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/wire"
)

// MaxCopies is the most that anything has. Metadata may have one more than data.
const MaxCopies = allocator.MaxCopies + 1

// Placement says where a range of bytes lies: at the same offsets from each of some addresses.
type Placement struct {
	at [MaxCopies]allocator.Address // 0 after the last
	// These have a bit for each copy. A void one must not be read, since its device was out
	// while it was written. A doubtful one may be old, so it is no fault if it is wrong.
	void, doubtful uint8
}

// Copies returns the placement of whole copies at some addresses.
func Copies(starts ...allocator.Address) (p Placement) {
	copy(p.at[:], starts)
	return p
}

// Starts returns where each part of the space that p holds begins. All are equally long.
func (p *Placement) Starts() []allocator.Address {
	n := 1
	for n < MaxCopies && p.at[n] != 0 {
		n++
	}
	return p.at[:n]
}

// Add returns the placement of the bytes that lie so much further on.
func (p Placement) Add(bytes int64) Placement {
	for c, at := range p.Starts() {
		p.at[c] = at.Add(bytes)
	}
	return p
}

// Extents returns the space that so many bytes hold.
func (p Placement) Extents(bytes int64) (extents []allocator.Extent) {
	for _, at := range p.Starts() {
		extents = append(extents, allocator.Span(at, bytes))
	}
	return extents
}

// Touches reports whether any of the space that so many bytes hold lies in one of some ranges.
func (p Placement) Touches(bytes int64, ranges []allocator.Extent) bool {
	return slices.ContainsFunc(p.Starts(), func(at allocator.Address) bool {
		return slices.ContainsFunc(ranges, allocator.Span(at, bytes).Overlaps)
	})
}

// WithoutDevice marks what lies on a device as void.
func (p Placement) WithoutDevice(id allocator.DeviceID) Placement {
	for c, at := range p.Starts() {
		if at.Device() == id {
			p.void |= 1 << c
		}
	}
	return p
}

// DoubtingStale marks as doubtful what lies on a device that has missed writes. It is for
// bytes of which nobody has recorded whether they were written meanwhile.
func (p Placement) DoubtingStale(m *media.Set) Placement {
	for c, at := range p.Starts() {
		if m.State(at.Device()) != media.Current {
			p.doubtful |= 1 << c
		}
	}
	return p
}

// On leaves out what is void, and what lies on a device in a state below least. If nothing
// is left, the result has one address that cannot be read, so that a read reports the error.
func (p Placement) On(m *media.Set, least media.State) (usable Placement) {
	n := 0
	for c, at := range p.Starts() {
		if p.void&(1<<c) == 0 && m.State(at.Device()) >= least {
			usable.at[n], usable.doubtful = at, usable.doubtful|(p.doubtful>>c&1)<<n
			n++
		}
	}
	if n == 0 && p.void&1 == 0 && !m.Has(p.at[0]) {
		usable.at[0] = p.at[0]
	}
	return usable
}

// Preferred returns the address that is best to read. Between devices that are about as
// fast, turn decides.
func (p Placement) Preferred(m *media.Set, turn uint64) allocator.Address {
	return p.at[m.Prefer(p.Starts(), turn)]
}

// Write stores whole pages, which the next sync makes durable.
func (p Placement) Write(m *media.Set, pages []byte) error { return m.WriteAll(pages, p.Starts()) }

// WriteBehind is Write, but leaves the copies on slow devices to that sync, if it can.
func (p Placement) WriteBehind(m *media.Set, pages []byte) error {
	return m.WriteBehind(pages, p.Starts())
}

// Shape is a Placement without its offsets. Bytes of one Shape are lost together.
type Shape struct {
	devices [MaxCopies]allocator.DeviceID // 0 after the last
	void    uint8
}

// Shape returns p's.
func (p Placement) Shape() Shape {
	s := Shape{void: p.void}
	for c, at := range p.at {
		s.devices[c] = at.Device()
	}
	return s
}

// Uses reports whether the bytes hold space on a device.
func (s Shape) Uses(id allocator.DeviceID) bool { return slices.Contains(s.devices[:], id) }

// Strength returns how many of the devices that count would have to go for the bytes to be
// lost. It is 0 if those devices do not hold them. Nil counts all devices.
func (s Shape) Strength(counts func(allocator.DeviceID) bool) (n int) {
	for c, id := range s.devices {
		if id != 0 && s.void&(1<<c) == 0 && !slices.Contains(s.devices[:c], id) && (counts == nil || counts(id)) {
			n++
		}
	}
	return n
}

// Mirrors is the Placement of a segment without its first address, by which the segment
// is known. It is small because the segment table holds one for each segment.
type Mirrors struct {
	// Segments begin at whole pages, so the low bits of the first have room for the void mask.
	at [allocator.MaxCopies - 1]allocator.Address
}

const voidMask = 1<<allocator.MaxCopies - 1

// Mirrors returns all of a segment's placement but its first address.
func (p Placement) Mirrors() (m Mirrors) {
	copy(m.at[:], p.at[1:])
	m.at[0] |= allocator.Address(p.void)
	return m
}

// Of returns the placement of the segment that begins at an address.
func (m Mirrors) Of(segment allocator.Address) Placement {
	return Placement{at: [MaxCopies]allocator.Address{segment, m.at[0] &^ voidMask, m.at[1]}, void: uint8(m.at[0] & voidMask)}
}

// Encode writes the void mask, unless the segment is new and so has none, and then the addresses.
func (m Mirrors) Encode(w *wire.Writer, isNew bool) {
	if !isNew {
		wire.Put(w, m.at[0]&voidMask)
	}
	wire.Put(w, m.at[0]&^voidMask, m.at[1])
}

// DecodeMirrors reads what Encode wrote.
func DecodeMirrors(r *wire.Reader, isNew bool) (m Mirrors) {
	var void allocator.Address
	if !isNew {
		void = wire.Get[allocator.Address](r)
	}
	m.at[0], m.at[1] = wire.Get[allocator.Address](r), wire.Get[allocator.Address](r)
	r.Require(void <= voidMask && m.at[0]&voidMask == 0)
	m.at[0] |= void
	return m
}
