package members

import (
	"dedupvol/allocator"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/redundancy"
	"dedupvol/internal/store/wire"
)

// EncodeDevices writes the labels, and then what format 1 lacks: the copies, the
// assured copies, and for each device whether it is behind, and its tagged fields.
func (l *Layout) EncodeDevices(w *wire.Writer) {
	wire.Put(w, len(l.Members))
	for _, m := range l.Members {
		m.Encode(w)
	}
	wire.Put(w, l.Copies, l.Assured)
	for _, m := range l.Members {
		w.Bool(m.Behind)
		w.Fields(m.fields)
	}
}

// DecodeDevices reads what EncodeDevices wrote.
func DecodeDevices(r *wire.Reader, segmentBytes int64) (*Layout, error) {
	l := &Layout{Policy: redundancy.Policy{Copies: 1, Assured: 1}}
	for i := range r.Count() {
		m := Member{Label: label.Decode(r)}
		if !r.Require(m.SegmentBytes == segmentBytes && (i == 0 || m.ID > l.Members[i-1].ID)) {
			break
		}
		l.Members = append(l.Members, m)
	}
	if r.Format >= wire.Format2 {
		l.Copies, l.Assured = wire.Get[int](r), wire.Get[int](r)
		for i := range l.Members {
			l.Members[i].Behind = r.Bool()
			r.Fields(l.Members[i].fields)
			r.Require(l.Members[i].Class <= allocator.SlowClass)
		}
	}
	r.Require(len(l.Members) > 0 && 1 <= l.Assured && l.Assured <= l.Copies && l.Copies <= allocator.MaxCopies)
	return l, r.Err()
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
