package nbdserver

import (
	"fmt"
	"iter"
	"strings"

	"dedupvol/internal/nbd"
)

const (
	allocationContext = nbd.AllocationContext
	bitmapContext     = "qemu:dirty-bitmap:"
	descriptorBytes   = 8
)

// extentStatus is what a context says of an extent.
type extentStatus uint32

const (
	statusData  extentStatus = 0
	statusHole  extentStatus = nbd.StateHole | nbd.StateZero
	statusClean extentStatus = 0
	statusDirty extentStatus = 1
)

// offeredContexts returns the names of the export's meta contexts.
func (d *disk) offeredContexts() []string {
	contexts := []string{allocationContext}
	if tracker, ok := d.export.(DirtyTracker); ok {
		for _, bitmap := range tracker.DirtyBitmaps() {
			if name := bitmapContext + bitmap; validString(name) {
				contexts = append(contexts, name)
			}
		}
	}
	return contexts
}

// extents returns the extents that a context marks, their status, and that of the rest.
func (d *disk) extents(context string, off, length int64) (marked iter.Seq2[Extent, error], inside, outside extentStatus) {
	// Without better knowledge all is data, and all is dirty.
	marked = func(yield func(Extent, error) bool) { yield(Extent{off, length}, nil) }
	if bitmap, ok := strings.CutPrefix(context, bitmapContext); ok {
		if tracker, ok := d.export.(DirtyTracker); ok {
			marked = tracker.Dirty(bitmap, off, length)
		}
		return marked, statusDirty, statusClean
	}
	if mapper, ok := d.export.(Mapper); ok {
		marked = mapper.Mapped(off, length)
	}
	return marked, statusData, statusHole
}

// blockStatus sends one chunk for each selected context.
func (t *task) blockStatus() {
	for id, context := range t.conn.contexts {
		list := descriptors{encoded: t.buffer[:0], limitBytes: len(t.buffer), next: t.offset, end: t.end()}
		if t.has(nbd.FlagReqOne) {
			list.limitBytes = descriptorBytes
		}
		if err := list.fill(t.conn.disk.extents(context, t.offset, t.length)); err != nil {
			t.finish(err)
			return
		}
		last := id == len(t.conn.contexts)-1
		if last {
			t.conn.observe(&t.job, nil)
		}
		t.headers = appendChunk(t.headers[:0], t.cookie, nbd.ChunkBlockStatus, 4+len(list.encoded), last)
		t.headers = wire.AppendUint32(t.headers, uint32(id))
		if !t.send(t.headers, list.encoded) {
			return
		}
	}
}

// descriptors encodes consecutive extents, each as
//
//	u32 length | u32 status
type descriptors struct {
	encoded    []byte
	limitBytes int
	next, end  int64 // the range still to describe
}

func (d *descriptors) fill(marked iter.Seq2[Extent, error], inside, outside extentStatus) error {
	start := d.next
	for extent, err := range marked {
		if err != nil {
			return err
		}
		if extent.Length < 0 || max(extent.Offset, start) < d.next {
			return fmt.Errorf("the export's extent of %d bytes at %d is out of order", extent.Length, extent.Offset)
		}
		if !d.extend(extent.Offset, outside) || !d.extend(extent.Offset+extent.Length, inside) {
			return nil
		}
	}
	d.extend(d.end, outside)
	return nil
}

// extend describes the range up to off, and reports whether more is wanted.
func (d *descriptors) extend(off int64, status extentStatus) bool {
	if length := min(off, d.end) - d.next; length > 0 {
		if last := len(d.encoded) - descriptorBytes; last >= 0 && extentStatus(wire.Uint32(d.encoded[last+4:])) == status {
			wire.PutUint32(d.encoded[last:], wire.Uint32(d.encoded[last:])+uint32(length))
		} else {
			d.encoded = wire.AppendUint32(wire.AppendUint32(d.encoded, uint32(length)), uint32(status))
		}
		d.next += length
	}
	return d.next < d.end && len(d.encoded) < d.limitBytes
}
