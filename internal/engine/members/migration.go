package members

import (
	"slices"

	"dedupvol/allocator"
)

// Migration is a request to empty some ranges, as the manifest keeps it.
type Migration struct {
	Ranges     []allocator.Extent
	To         []allocator.DeviceID
	Fences     []allocator.Extent // as they were before; a cancel restores them
	RateBytes  int64
	TotalBytes int64
	RoomBytes  int64
}

// IsSource reports whether some of a device is to be emptied.
func (m *Migration) IsSource(id allocator.DeviceID) bool {
	return slices.ContainsFunc(m.Ranges, allocator.Whole(id).Overlaps)
}

// IsTarget reports whether a device was named to receive the data.
func (m *Migration) IsTarget(id allocator.DeviceID) bool { return slices.Contains(m.To, id) }

// Targets returns a function that accepts the devices that data may go to, or nil if it
// may go to any.
func (m *Migration) Targets() func(allocator.DeviceID) bool {
	if len(m.To) == 0 {
		return nil
	}
	return m.IsTarget
}

// AllFences returns the fences that apply while m runs: the earlier ones and m's ranges,
// with neighbours joined.
func (m *Migration) AllFences(segmentBytes int64) []allocator.Extent {
	a := allocator.New(segmentBytes)
	a.SetFences(slices.Concat(m.Fences, m.Ranges))
	return a.Fences()
}
