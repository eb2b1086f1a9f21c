package allocator

import (
	"cmp"
	"fmt"
	"slices"
)

// DeviceID numbers a pool's devices, from 1.
type DeviceID uint16

// Address is a physical byte: a device in the high 12 bits, an offset in the
// rest. No device has ID 0, so the zero Address points nowhere.
type Address uint64

const (
	offsetBits = 52

	// MaxDevice is the highest DeviceID. The one above it is kept unused so
	// that the end of every device is an Address too.
	MaxDevice DeviceID = 1<<(64-offsetBits) - 2
	// MaxDeviceBytes is the largest device that an Address can span.
	MaxDeviceBytes int64 = 1 << offsetBits
	// PageBytes is the unit in which metadata is allocated.
	PageBytes = 4096
)

// At returns the address of a byte of a device.
func At(device DeviceID, offset int64) Address {
	return Address(device)<<offsetBits + Address(offset)
}

// Device returns the device that a is on.
func (a Address) Device() DeviceID { return DeviceID(a >> offsetBits) }

// Offset returns a's distance in bytes from the start of its device.
func (a Address) Offset() int64 { return int64(a) & (MaxDeviceBytes - 1) }

// Add returns the address that lies a number of bytes after a.
func (a Address) Add(bytes int64) Address { return a + Address(bytes) }

func (a Address) String() string { return fmt.Sprintf("%d:%d", a.Device(), a.Offset()) }

// Extent is the range of addresses from Start up to, but without, End.
type Extent struct{ Start, End Address }

// Span returns the extent of a number of bytes at start.
func Span(start Address, bytes int64) Extent { return Extent{start, start.Add(bytes)} }

// Whole returns the extent that covers every address of a device.
func Whole(device DeviceID) Extent { return Span(At(device, 0), MaxDeviceBytes) }

// Bytes returns the extent's length.
func (e Extent) Bytes() int64 { return int64(e.End - e.Start) }

// Contains reports whether a lies in e.
func (e Extent) Contains(a Address) bool { return e.Start <= a && a < e.End }

// Overlaps reports whether e and o share a byte.
func (e Extent) Overlaps(o Extent) bool { return e.Start < o.End && o.Start < e.End }

// Clip returns the part of e that lies in o, which it must overlap.
func (e Extent) Clip(o Extent) Extent { return Extent{max(e.Start, o.Start), min(e.End, o.End)} }

func (e Extent) String() string { return fmt.Sprintf("%v+%d", e.Start, e.Bytes()) }

// Join sorts extents in place, and returns them with those that adjoin made into one.
func Join(extents []Extent) (joined []Extent) {
	slices.SortFunc(extents, func(a, b Extent) int { return cmp.Compare(a.Start, b.Start) })
	for _, e := range extents {
		if n := len(joined); n > 0 && joined[n-1].End == e.Start {
			joined[n-1].End = e.End
		} else {
			joined = append(joined, e)
		}
	}
	return joined
}
