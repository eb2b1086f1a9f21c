package pool

import (
	"slices"

	"dedupvol/allocator"
)

// maxMapEntries bounds a DeviceMap, whatever the size of the device.
const maxMapEntries = 1 << 17

// DeviceMap shows what each part of a device holds. A part is a segment or, on
// a very large device, several.
type DeviceMap struct {
	Name         string       `json:"name"`
	SegmentBytes int64        `json:"segment_bytes"` // of one part
	Segments     []SegmentUse `json:"segments"`
}

// SegmentUse is one part of a DeviceMap.
type SegmentUse struct {
	// Kind is free, data, metadata, closed or label.
	Kind      string `json:"kind"`
	LiveBytes int64  `json:"live_bytes"`
}

// DeviceMap returns a device's parts in order.
func (p *Pool) DeviceMap(name string) (DeviceMap, error) {
	l := p.stores.Members.Layout()
	m, err := l.Find(name)
	if err != nil {
		return DeviceMap{}, err
	}
	size := m.SegmentBytes
	for m.SizeBytes > size*maxMapEntries {
		size *= 2
	}
	parts := make([]SegmentUse, (m.SizeBytes+size-1)/size)
	for i := range parts {
		switch e := allocator.Span(allocator.At(m.ID, int64(i)*size), size); {
		case !e.Overlaps(m.Usable()):
			parts[i].Kind = "label"
		case slices.ContainsFunc(l.Fences, e.Overlaps):
			parts[i].Kind = "closed"
		default:
			parts[i].Kind = "free"
		}
	}
	note := func(at allocator.Address, kind string, bytes int64) {
		if i := at.Offset() / size; at.Device() == m.ID && i < int64(len(parts)) {
			parts[i] = SegmentUse{kind, parts[i].LiveBytes + bytes}
		}
	}
	held, _ := p.stores.Blobs.Census()
	for _, e := range held {
		note(e.Start, "metadata", e.Bytes())
	}
	for at, info := range p.stores.Segments.All() {
		if e, has := info.SummaryCopyExtent(); has {
			note(e.Start, "metadata", e.Bytes())
		}
		for _, e := range p.stores.Segments.Extents(at, info) {
			note(e.Start, "data", int64(info.LiveBytes))
		}
	}
	return DeviceMap{name, size, parts}, nil
}
