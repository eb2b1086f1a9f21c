// Package members knows a pool's devices: which there are, which ranges are
// closed, and which checkpoint each holds. It alone writes their label areas.
//
// Invariant: a Layout never changes once a Set has published it.
package members

import (
	"cmp"
	"slices"
	"strings"

	"dedupvol/allocator"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/redundancy"
	"dedupvol/internal/store/wire"
)

// MinDeviceBytes is the smallest device. A pool needs twice that in all.
const MinDeviceBytes = 16 << 20

// Member is a device of the pool.
type Member struct {
	label.Label
	Path   string
	Device device.Device // nil if it was missing when the pool was opened
	Class  allocator.Class
	// Behind says that the device has been out, and may still hold old copies of metadata.
	Behind  bool
	unknown wire.Unknown
}

// Layout is where the pool may put things.
type Layout struct {
	Members   []Member           // by ID
	Fences    []allocator.Extent // closed to allocation
	Migration *Migration         // not yet finished
	redundancy.Policy
	// LastScrub is nil if no scrub has ended yet.
	LastScrub *Scrub
	// KeyTable has the key slots of an encrypted pool. It is stored in the label areas.
	KeyTable crypt.Table
	unknown  wire.Unknown
}

// Copy returns a layout that may be changed.
func (l *Layout) Copy() *Layout {
	c := *l
	c.Members, c.Fences = slices.Clone(l.Members), slices.Clone(l.Fences)
	return &c
}

// Find returns the device that has a name.
func (l *Layout) Find(name string) (Member, error) {
	i := slices.IndexFunc(l.Members, func(m Member) bool { return m.Name == name })
	if i < 0 {
		return Member{}, fault.Newf(fault.ErrNotFound, "no device %q; the pool has %s", name, strings.Join(l.Names(nil), ", "))
	}
	return l.Members[i], nil
}

// Names returns the devices that wanted accepts, or all.
func (l *Layout) Names(wanted func(allocator.DeviceID) bool) []string {
	names := []string{}
	for _, m := range l.Members {
		if wanted == nil || wanted(m.ID) {
			names = append(names, m.Name)
		}
	}
	return names
}

// OpenIn returns how much of e no fence covers. The fences must not overlap
// each other.
func OpenIn(e allocator.Extent, fences []allocator.Extent) int64 {
	bytes := e.Bytes()
	for _, f := range fences {
		if f.Overlaps(e) {
			bytes -= f.Clip(e).Bytes()
		}
	}
	return bytes
}

// OpenBytes returns what no fence covers of the devices that wanted accepts, or of all.
func (l *Layout) OpenBytes(fences []allocator.Extent, wanted func(allocator.DeviceID) bool) (bytes int64) {
	for _, m := range l.Members {
		if wanted == nil || wanted(m.ID) {
			bytes += OpenIn(m.Usable(), fences)
		}
	}
	return bytes
}

// Without returns the fences with the range e cut out of them.
func Without(fences []allocator.Extent, e allocator.Extent) (rest []allocator.Extent) {
	for _, f := range fences {
		if f.Start < e.Start {
			rest = append(rest, allocator.Extent{Start: f.Start, End: min(f.End, e.Start)})
		}
		if f.End > e.End {
			rest = append(rest, allocator.Extent{Start: max(f.Start, e.End), End: f.End})
		}
	}
	return rest
}

// CheckSize says why a pool cannot use a device of some size.
func CheckSize(path string, size, segmentBytes int64) error {
	switch least := min(MinDeviceBytes, 16*segmentBytes); {
	case size < least:
		return fault.Newf(fault.ErrInvalid, "%s is too small: it has %v, and a device needs %v", path, fault.Size(size), fault.Size(least))
	case size >= allocator.MaxDeviceBytes:
		return fault.Newf(fault.ErrInvalid, "%s is too large: a device must be below 4 PiB", path)
	}
	return nil
}

// Format gives a device its label.
func (m Member) Format() error {
	if err := m.Wipe(m.Device); err != nil {
		return err
	}
	return m.Write(m.Device)
}

// Range is a range of a device's bytes. An End of 0 means the device's end.
type Range struct {
	Start int64 `json:"start"`
	End   int64 `json:"end"`
}

// On returns the addresses of the range on a device, clipped to the device's size.
func (r Range) On(m Member) (allocator.Extent, error) {
	end := min(cmp.Or(r.End, m.SizeBytes), m.SizeBytes)
	if r.Start < 0 || r.Start >= end {
		return allocator.Extent{}, fault.Newf(fault.ErrInvalid, "the range %d:%d holds nothing of %s, which has %v", r.Start, r.End, m.Name, fault.Size(m.SizeBytes))
	}
	return allocator.Span(allocator.At(m.ID, r.Start), end-r.Start), nil
}

// GainedOver returns the usable space that l has gained since an earlier layout, from
// devices that were added or have grown.
func (l *Layout) GainedOver(before *Layout) (gained []allocator.Extent) {
	for _, m := range l.Members {
		e := m.Usable()
		if i := slices.IndexFunc(before.Members, func(o Member) bool { return o.Serial == m.Serial }); i >= 0 {
			e.Start = before.Members[i].Usable().End
		}
		if e.Start < e.End {
			gained = append(gained, e)
		}
	}
	return gained
}

// OpenByDevice returns what no fence covers of each device that wanted accepts, or of all.
func (l *Layout) OpenByDevice(fences []allocator.Extent, wanted func(allocator.DeviceID) bool) map[allocator.DeviceID]int64 {
	open := map[allocator.DeviceID]int64{}
	for _, m := range l.Members {
		if bytes := OpenIn(m.Usable(), fences); bytes > 0 && (wanted == nil || wanted(m.ID)) {
			open[m.ID] = bytes
		}
	}
	return open
}

// Spread returns how many copies new data gets, and where, given which devices take writes.
func (l *Layout) Spread(writable func(allocator.DeviceID) bool) allocator.Spread {
	working := len(l.OpenByDevice(l.Fences, writable))
	s := l.Policy.Spread(working, len(l.OpenByDevice(l.Fences, nil))-working)
	s.Classes = l.Classes(writable)
	for _, m := range l.Members {
		if !writable(m.ID) {
			s.Absent = append(s.Absent, m.ID)
		}
	}
	return s
}
