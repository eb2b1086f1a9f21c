package pool

import (
	"fmt"
	"slices"
	"sync/atomic"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/segment"
)

// Status is the pool at a glance. The space figures are exact after GC.
type Status struct {
	PoolID          string `json:"pool_id"`
	Compression     string `json:"compression"`
	CapacityBytes   int64  `json:"capacity_bytes"`
	FreeBytes       int64  `json:"free_bytes"`
	LogicalBytes    int64  `json:"logical_bytes"`
	UniqueBytes     int64  `json:"unique_bytes"`
	StoredBytes     int64  `json:"stored_bytes"`
	MetadataBytes   int64  `json:"metadata_bytes"`
	ReferencedBytes int64  `json:"referenced_bytes"` // LogicalBytes with snapshots
	// DeduplicatedBytes is what sharing equal content saves, before compression.
	// A snapshot or a clone alone adds nothing to it.
	DeduplicatedBytes int64        `json:"deduplicated_bytes"`
	Exact             bool         `json:"exact"`
	Volumes           int          `json:"volumes"`
	Snapshots         int          `json:"snapshots"`
	ReadOnly          bool         `json:"read_only"`
	Devices           []DeviceInfo `json:"devices"`
	Jobs              []Job        `json:"jobs"`
	Warnings          []string     `json:"warnings"`
}

func (s *Status) nearlyFull() bool { return s.FreeBytes <= s.CapacityBytes/100*(100-nearlyFullPercent) }

// DeviceInfo describes a device.
type DeviceInfo struct {
	Name string `json:"name"`
	Path string `json:"path"`
	// State is open, draining, drained, partly-closed or missing.
	State     string `json:"state"`
	SizeBytes int64  `json:"size_bytes"`
	UsedBytes int64  `json:"used_bytes"`
}

// forClients returns how much data fits so many bytes, beside its metadata.
func forClients(bytes int64) int64 {
	return max(0, bytes) / (block.Size + blockMetadataBytes) * block.Size
}

// Status never waits for a device.
func (p *Pool) Status() Status {
	l, usage := p.currentLayout(), p.log.Usage(0)
	s := Status{
		PoolID: l.members[0].Pool.String(), Compression: string(p.compression), ReadOnly: p.media.Err() != nil,
		UniqueBytes: usage.LiveBlocks * block.Size, StoredBytes: usage.LiveBytes, MetadataBytes: usage.MetadataBytes + p.blobs.Bytes(0),
		DeduplicatedBytes: usage.Repeats * block.Size, Devices: p.Devices(), Jobs: p.work.list(), Warnings: []string{},
	}
	room := p.roomIn(l.openBytes(l.fences, nil))
	s.CapacityBytes, s.FreeBytes = forClients(room), forClients(room-s.StoredBytes+usage.DroppedBytes-s.MetadataBytes)

	p.writers.Lock()
	s.Exact = p.ledger.exact() && usage.DroppedBytes == 0
	for _, v := range p.catalog.Volumes(false) {
		s.Volumes, s.Snapshots, s.LogicalBytes = s.Volumes+1, s.Snapshots+len(v.Snapshots), s.LogicalBytes+v.MappedBlocks*block.Size
		for _, snapshot := range v.Snapshots {
			s.ReferencedBytes += snapshot.MappedBlocks * block.Size
		}
	}
	p.writers.Unlock()
	s.ReferencedBytes += s.LogicalBytes

	if err := p.writable(); err != nil {
		s.Warnings = append(s.Warnings, err.Error())
	}
	if s.nearlyFull() {
		s.Warnings = append(s.Warnings, fmt.Sprintf("the pool is nearly full (%d%%); delete snapshots or volumes, trim, or add a device",
			100-s.FreeBytes/max(1, s.CapacityBytes/100)))
	}
	if n := len(p.bad.Owned()); n > 0 {
		s.Warnings = append(s.Warnings, fmt.Sprintf("%d block(s) are bad; `dedupvol scrub` names their owners", n))
	}
	for _, table := range p.tables() {
		if err := table.Stats().Stuck; err != nil {
			s.Warnings = append(s.Warnings, fmt.Sprintf("%v; run `dedupvol check --repair`", err))
		}
	}
	return s
}

// Devices lists the devices.
func (p *Pool) Devices() []DeviceInfo {
	l := p.currentLayout()
	infos := make([]DeviceInfo, len(l.members))
	for i, m := range l.members {
		infos[i] = p.deviceInfo(&l, m)
	}
	return infos
}

func (p *Pool) deviceInfo(l *layout, m member) DeviceInfo {
	usage := p.log.Usage(m.ID)
	info := DeviceInfo{m.Name, m.path, "open", m.SizeBytes, usage.LiveBytes + usage.MetadataBytes + p.blobs.Bytes(m.ID)}
	switch open := openIn(m.Usable(), l.fences); {
	case m.device == nil:
		info.State = "missing"
	case l.migration != nil && l.migration.isSource(m.ID):
		info.State = "draining"
	case open == 0:
		info.State = "drained"
	case open < m.Usable().Bytes():
		info.State = "partly-closed"
	}
	return info
}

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
	l := p.currentLayout()
	m, err := l.find(name)
	if err != nil {
		return DeviceMap{}, err
	}
	size := m.SegmentBytes
	out := DeviceMap{name, size, make([]SegmentUse, (m.SizeBytes+size-1)/size)}
	for i := range out.Segments {
		e := p.segments.Extent(allocator.At(m.ID, int64(i)*size))
		switch info := p.segments.Get(e.Start); {
		case !e.Overlaps(m.Usable()):
			out.Segments[i].Kind = "label"
		case info.State != segment.Free:
			out.Segments[i] = SegmentUse{"data", int64(info.LiveBytes)}
		case slices.ContainsFunc(l.fences, e.Overlaps):
			out.Segments[i].Kind = "closed"
		default:
			out.Segments[i].Kind = "free"
		}
	}
	held, _ := p.blobs.Census()
	for _, e := range held {
		if i := e.Start.Offset() / size; e.Start.Device() == m.ID && i < int64(len(out.Segments)) {
			out.Segments[i] = SegmentUse{"metadata", out.Segments[i].LiveBytes + e.Bytes()}
		}
	}
	return out, nil
}

type counters struct {
	requests, checkpoints, merges, readErrors, noSpace atomic.Uint64
	written, deduplicated, zero, added, removed        uint64 // guarded by writers
}

// Counters count since Open, except for the last four, which are levels.
type Counters struct {
	BlocksWritten, BlocksDeduplicated, BlocksZero            uint64
	DeviceBytesWritten, DeviceBytesRead, Syncs               uint64
	Checkpoints, Merges, SegmentsFreed, BytesRelocated       uint64
	ReferencesAdded, ReferencesRemoved                       uint64
	ReadErrors, NoSpaceErrors                                uint64
	BacklogRuns, BacklogBytes, BadBlocks, ResidentTableBytes int64
}

// Counters returns the figures for metrics.
func (p *Pool) Counters() Counters {
	c, backlog := &p.counters, p.backlogTable.Stats()
	out := Counters{
		DeviceBytesWritten: p.media.BytesWritten.Load(), DeviceBytesRead: p.media.BytesRead.Load(), Syncs: p.media.Syncs.Load(),
		Checkpoints: c.checkpoints.Load(), Merges: c.merges.Load(),
		SegmentsFreed: p.mover.SegmentsFreed.Load(), BytesRelocated: p.mover.BytesMoved.Load(),
		ReadErrors: c.readErrors.Load(), NoSpaceErrors: c.noSpace.Load(),
		BacklogRuns: int64(backlog.Runs), BacklogBytes: backlog.Bytes, BadBlocks: int64(len(p.bad.Owned())), ResidentTableBytes: p.residentBytes(),
	}
	p.writers.Lock()
	defer p.writers.Unlock()
	out.BlocksWritten, out.BlocksDeduplicated, out.BlocksZero = c.written, c.deduplicated, c.zero
	out.ReferencesAdded, out.ReferencesRemoved = c.added, c.removed
	return out
}

// residentBytes returns the memory that grows with the data: filters, fence
// keys and the segment table.
func (p *Pool) residentBytes() int64 {
	bytes := p.segments.ResidentBytes()
	for _, table := range p.tables() {
		bytes += table.Stats().ResidentBytes
	}
	return bytes
}

// workingBytes covers the write stores, a move, a merge and the log's buffers,
// with some slack for the garbage collector.
const workingBytes = 104 << 20

// MemoryBudget returns what the pool's heap needs at present.
func (p *Pool) MemoryBudget() int64 {
	return workingBytes + p.options.CacheBytes + p.residentBytes()*9/8
}
