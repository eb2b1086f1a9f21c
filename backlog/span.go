package backlog

import (
	"dedupvol/allocator"
	"dedupvol/internal/store/lsm"
)

// Position is a point in the Backlog's order: just before the records of one address and
// offset. Inheritance never crosses offsets, so the records before a position can be
// rewritten in one checkpoint and those after it in another.
type Position struct {
	Address allocator.Address
	Offset  Offset
}

// Before reports whether p comes before o.
func (p Position) Before(o Position) bool {
	return p.Address < o.Address || p.Address == o.Address && p.Offset < o.Offset
}

// Span is the records from Start up to, but without, End.
type Span struct{ Start, End Position }

// SpanOf returns the records of the blocks that start in a range.
func SpanOf(e allocator.Extent) Span {
	return Span{Position{Address: e.Start}, Position{Address: e.End}}
}

// Empty reports whether s can hold no record.
func (s Span) Empty() bool { return !s.Start.Before(s.End) }

// Clip returns the part of s that lies in o.
func (s Span) Clip(o Span) Span {
	if s.Start.Before(o.Start) {
		s.Start = o.Start
	}
	if o.End.Before(s.End) {
		s.End = o.End
	}
	return s
}

// Measure counts the stored rows of a span, and stops at the first position by which it
// has counted limit or more. It returns that position, or else the span's end.
func (v *View) Measure(s Span, limit int) (end Position, rows int, err error) {
	if end = s.End; s.Empty() {
		return end, 0, nil
	}
	err = v.scan(s).Groups(2, func(group []lsm.Record) bool {
		if rows >= limit {
			end = Position{allocator.Address(group[0].Key[0]), Offset(group[0].Key[1])}
			return false
		}
		rows += len(group)
		return true
	})
	return end, rows, err
}
