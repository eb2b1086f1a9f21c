package blob

import (
	"sync"

	"dedupvol/allocator"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/media"
)

const memorySegmentBytes = 1 << 20

// Memory is a Store on the heap, for tables that are used without a pool.
type Memory struct {
	*Store
	// Media counts what the tables read and write.
	Media *media.Set
}

// NewMemory returns an empty Memory.
func NewMemory() Memory {
	m, space := new(media.Set), allocator.New(memorySegmentBytes)
	m.Attach(1, "memory", &heap{chunks: map[int64][]byte{}})
	space.Free(allocator.Span(allocator.At(1, 0), allocator.MaxDeviceBytes/2))
	return Memory{NewStore(m, space), m}
}

// Reclaim makes the space of released blobs reusable.
func (m Memory) Reclaim() { m.space.Release(m.space.Mark()) }

// heap is a device whose reads and writes each stay inside one segment.
type heap struct {
	mu     sync.Mutex
	chunks map[int64][]byte
}

func (h *heap) from(off int64) []byte {
	h.mu.Lock()
	defer h.mu.Unlock()
	n := off / memorySegmentBytes
	if h.chunks[n] == nil {
		h.chunks[n] = make([]byte, memorySegmentBytes)
	}
	return h.chunks[n][off%memorySegmentBytes:]
}

func (h *heap) ReadAt(p []byte, off int64) error       { copy(p, h.from(off)); return nil }
func (h *heap) ReadOnce(p []byte, off int64) error     { return h.ReadAt(p, off) }
func (h *heap) TryReadAt(p []byte, off int64) bool     { return h.ReadAt(p, off) == nil }
func (h *heap) WriteAt(p []byte, off int64) error      { copy(h.from(off), p); return nil }
func (h *heap) Size() (int64, error)                   { return allocator.MaxDeviceBytes, nil }
func (*heap) HostFreeBytes() (bytes int64, known bool) { return 0, false }
func (*heap) Stat(string) (s device.Stat, known bool)  { return s, false }
func (*heap) Sync() error                              { return nil }
func (*heap) Writeback(_, _ int64)                     {}
func (*heap) Reserve(_, _ int64) error                 { return nil }
func (*heap) Discard(_, _ int64) error                 { return nil }
func (*heap) Resize(int64) error                       { return nil }
func (*heap) Close() error                             { return nil }
func (h *heap) Cached() bool                           { return true }
func (h *heap) Prefetch(_, _ int64)                    {}
func (h *heap) Evict(_, _ int64)                       {}
