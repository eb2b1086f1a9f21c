package members

import (
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/store/wire"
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

func (m *Migration) encode(w *wire.Writer) {
	putExtents(w, m.Ranges)
	putExtents(w, m.Fences)
	wire.Put(w, m.RateBytes, m.TotalBytes, m.RoomBytes, int64(len(m.To)))
	wire.Put(w, m.To...)
}

func decodeMigration(r *wire.Reader) *Migration {
	m := &Migration{Ranges: getExtents(r), Fences: getExtents(r)}
	m.RateBytes, m.TotalBytes, m.RoomBytes = wire.Get[int64](r), wire.Get[int64](r), wire.Get[int64](r)
	for range r.Count() {
		m.To = append(m.To, wire.Get[allocator.DeviceID](r))
	}
	return m
}

// IsSource reports whether some of a device is to be emptied.
func (m *Migration) IsSource(id allocator.DeviceID) bool {
	return slices.ContainsFunc(m.Ranges, allocator.Whole(id).Overlaps)
}

// IsTarget reports whether a device was named to receive the data.
func (m *Migration) IsTarget(id allocator.DeviceID) bool { return slices.Contains(m.To, id) }

// Targets returns the test for where data may go, or nil for anywhere.
func (m *Migration) Targets() func(allocator.DeviceID) bool {
	if len(m.To) == 0 {
		return nil
	}
	return m.IsTarget
}

// AllFences returns the fences while m runs, with those that touch joined.
func (m *Migration) AllFences(segmentBytes int64) []allocator.Extent {
	a := allocator.New(segmentBytes)
	a.SetFences(slices.Concat(m.Fences, m.Ranges))
	return a.Fences()
}

func putExtents(w *wire.Writer, extents []allocator.Extent) {
	wire.Put(w, len(extents))
	for _, e := range extents {
		wire.Put(w, e.Start, e.End-e.Start)
	}
}

func getExtents(r *wire.Reader) (extents []allocator.Extent) {
	for range r.Count() {
		e := allocator.Span(wire.Get[allocator.Address](r), wire.Get[int64](r))
		if r.Require(e.Start < e.End && e.End <= allocator.Whole(e.Start.Device()).End) {
			extents = append(extents, e)
		}
	}
	return extents
}

// EncodeClosed writes the fences and the migration.
func (l *Layout) EncodeClosed(w *wire.Writer) {
	putExtents(w, l.Fences)
	if w.Bool(l.Migration != nil); l.Migration != nil {
		l.Migration.encode(w)
	}
}

// DecodeClosed reads what EncodeClosed wrote.
func (l *Layout) DecodeClosed(r *wire.Reader) {
	if l.Fences = getExtents(r); r.Bool() {
		l.Migration = decodeMigration(r)
	}
}
