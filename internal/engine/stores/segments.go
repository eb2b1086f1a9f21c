package stores

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/store/wire"
)

// The segment table's deltas have rising keys in this range.
const firstDelta, endOfDeltas partKey = 1 << 32, 1 << 48

func isDelta(key partKey) bool { return firstDelta <= key && key < endOfDeltas }

// writeSegments stores the segment table's changes as a delta. It also writes anew the chunks
// that have lagged the longest, for as many bytes as the delta has. A checkpoint thus costs
// twice what has changed, plus one chunk, and the deltas stay about as large as the chunks.
func (s *Stores) writeSegments(fences []allocator.Extent) error {
	m := &s.stored
	if m.lagging == nil {
		m.lagging = map[partKey]partKey{}
	}
	var deltas []partKey
	dropDeltas := m.rewrite
	for key, part := range m.parts {
		if isDelta(key) {
			deltas, dropDeltas = append(deltas, key), dropDeltas || part.Blob.Touches(fences)
		}
	}
	slices.Sort(deltas)
	newest := firstDelta
	if len(deltas) > 0 {
		newest = deltas[len(deltas)-1] + 1
	}

	chunks, budget := s.Segments.Chunks(), int64(1)
	for _, first := range chunks {
		if bytes := s.Segments.ChangedBytes(first); bytes > 0 {
			m.lagging[first], budget = cmp.Or(m.lagging[first], newest), budget+bytes
		}
	}
	slices.SortStableFunc(chunks, func(a, b partKey) int { return cmp.Compare(m.lagging[a], m.lagging[b]) })
	var delta wire.Writer
	for _, first := range chunks {
		old, lags := m.parts[first], m.lagging[first] != 0
		if due := m.rewrite || lags && (budget > 0 || dropDeltas) || old != nil && old.Blob.Touches(fences); !due {
			if s.Segments.TakeChanges(first, &delta, nil) && !lags { // it has changed just now
				m.lagging[first] = newest
			}
			continue
		}
		var whole wire.Writer
		s.Segments.TakeChanges(first, &delta, &whole)
		delete(m.lagging, first)
		budget -= max(int64(len(whole.Data)), allocator.PageBytes)
		if err := s.replacePart(first, whole.Data); err != nil {
			return err
		}
	}

	needed := endOfDeltas
	for _, since := range m.lagging {
		needed = min(needed, since)
	}
	for _, key := range deltas {
		if key < needed {
			m.parts[key].Release()
			delete(m.parts, key)
		}
	}
	if len(m.lagging) == 0 {
		return nil
	}
	return s.replacePart(newest, delta.Data)
}

// applyDeltas brings the chunks of the segment table up to date, once all are decoded.
func (s *Stores) applyDeltas() error {
	m := &s.stored
	m.lagging = map[partKey]partKey{}
	for _, key := range slices.Sorted(maps.Keys(m.parts)) {
		if !isDelta(key) {
			continue
		}
		data, err := m.parts[key].Read()
		if err != nil && s.Options.Degraded {
			continue // as for a chunk
		} else if err != nil {
			return err
		}
		chunks, err := s.Segments.ApplyDelta(wire.NewReader(data))
		if err != nil {
			return err
		}
		for _, first := range chunks {
			m.lagging[first] = cmp.Or(m.lagging[first], key)
		}
	}
	return nil
}

// claimSegments takes from the allocator the space of all segments and of the copies of their
// summaries. Neighbours go together, which spares the allocator most of the work.
func (s *Stores) claimSegments() error {
	var extents []allocator.Extent
	for at, info := range s.Segments.All() {
		extents = append(extents, s.Segments.Extents(at, info)...)
		if e, has := info.SummaryCopyExtent(); has && !s.Options.Degraded {
			if err := s.Space.ClaimMetadata(e); err != nil {
				return fmt.Errorf("the manifest is %w: %w", wire.ErrDamaged, err)
			}
		}
	}
	for _, e := range allocator.Join(extents) {
		// A degraded pool may lack a delta that freed a segment, and allocates nothing anyway.
		if err := s.Space.ClaimSegments(e); err != nil && !s.Options.Degraded {
			return fmt.Errorf("the manifest is %w: %w", wire.ErrDamaged, err)
		}
	}
	return nil
}
