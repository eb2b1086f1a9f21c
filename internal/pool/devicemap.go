package pool

import (
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/store/segment"
)

// DeviceMap shows what each segment of a device holds.
type DeviceMap struct {
	Name         string       `json:"name"`
	SegmentBytes int64        `json:"segment_bytes"`
	Segments     []SegmentUse `json:"segments"`
}

// SegmentUse is one segment of a DeviceMap.
type SegmentUse struct {
	// Kind is free, data, metadata, closed or label.
	Kind      string `json:"kind"`
	LiveBytes int64  `json:"live_bytes"`
}

// DeviceMap returns a device's segments in order.
func (p *Pool) DeviceMap(name string) (DeviceMap, error) {
	l := p.core.Members.Layout()
	m, err := l.Find(name)
	if err != nil {
		return DeviceMap{}, err
	}
	size := m.SegmentBytes
	out := DeviceMap{name, size, make([]SegmentUse, (m.SizeBytes+size-1)/size)}
	for i := range out.Segments {
		e := p.core.Segments.Extent(allocator.At(m.ID, int64(i)*size))
		switch info := p.core.Segments.Get(e.Start); {
		case !e.Overlaps(m.Usable()):
			out.Segments[i].Kind = "label"
		case info.State != segment.Free:
			out.Segments[i] = SegmentUse{"data", int64(info.LiveBytes)}
		case slices.ContainsFunc(l.Fences, e.Overlaps):
			out.Segments[i].Kind = "closed"
		default:
			out.Segments[i].Kind = "free"
		}
	}
	held, _ := p.core.Blobs.Census()
	for _, e := range held {
		if i := e.Start.Offset() / size; e.Start.Device() == m.ID && i < int64(len(out.Segments)) {
			out.Segments[i] = SegmentUse{"metadata", out.Segments[i].LiveBytes + e.Bytes()}
		}
	}
	return out, nil
}
