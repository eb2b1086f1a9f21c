package segment

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/redundancy"
	"dedupvol/internal/store/wire"
)

// frame is a frame whose header and tail are whole.
type frame struct {
	header
	data    []byte  // as it is stored
	next    Info    // has the mirrors that a link frame names
	entries []Entry // without fingerprints unless whole
	records [][]byte
	whole   bool // the payloads too
}

// readAttempts keeps a fault on the way from the device from being taken for
// the journal's end.
const readAttempts = 3

// mirrors reads the record of a link frame.
func (h *header) mirrors(page []byte) (next Info) {
	if _, records, _ := h.contents(page); len(records) > 0 {
		next.Mirrors = redundancy.DecodeMirrors(wire.NewReader(records[0]), true)
	}
	return next
}

// image is one copy of a segment of the log, in memory.
type image struct {
	start  allocator.Address
	data   []byte
	unread map[int64]error // by page offset
}

func (m *image) load(from *media.Set, start allocator.Address, bytes int64) {
	if m.start, m.unread = start, map[int64]error{}; m.data == nil {
		m.data = make([]byte, bytes)
	}
	if from.ReadAt(m.data, start) == nil {
		return
	}
	for off := int64(0); off < bytes; off += pageBytes {
		if err := from.ReadAt(m.data[off:][:pageBytes], start.Add(off)); err != nil {
			clear(m.data[off:][:pageBytes])
			m.unread[off] = err
		}
	}
}

// failureFrom returns why some page from an offset on could not be read, or nil.
func (m *image) failureFrom(off int64) (err error) {
	for ; off < int64(len(m.data)) && err == nil; off += pageBytes {
		err = m.unread[off]
	}
	return err
}

// reader holds the copies of one segment of the log. It reads only devices that
// took every write: another may have frames of a history that was given up.
type reader struct {
	*Log
	earlier *tail // of the opening that wrote the journal
	loaded  allocator.Extent
	images  []image
	batch   *block.Batch
}

func (r *reader) load(segment allocator.Address, starts []allocator.Address) {
	r.loaded, r.images = r.Table.Extent(segment), slices.Grow(r.images[:0], allocator.MaxCopies)[:len(starts)]
	for i, start := range starts {
		r.images[i].load(r.Media, start, r.loaded.Bytes())
	}
}

// reach loads the segment of an address, and returns its offset there.
func (r *reader) reach(at allocator.Address) int64 {
	if segment := r.Table.Extent(at).Start; !r.loaded.Contains(at) {
		r.load(segment, r.starts(segment, media.Behind))
	}
	return int64(at - r.loaded.Start)
}

// parse reads the frame that data starts with.
func (r *reader) parse(data []byte, at allocator.Address) (f frame, ok bool) {
	if f.header, ok = parseFrame(data, r.key(at)); !ok {
		return f, false
	}
	if f.data = data[:f.frameBytes()]; f.link != 0 {
		f.whole, f.next = true, f.mirrors(data)
		return f, f.link == r.Table.Extent(f.link).Start
	}
	blocks, records, err := f.contents(data)
	if err != nil {
		return f, false
	}
	var folded uint64
	at, f.whole = at.Add(headerBytes), true
	for batch := range slices.Chunk(blocks, block.BatchBlocks) {
		r.batch.Load(r.Codec, batch)
		for i, stored := range batch {
			f.whole, folded = f.whole && r.batch.Plain[i] != nil, fold(folded, r.Codec.Sum(r.batch.Plain[i], &r.batch.Fingerprints[i]))
			f.entries, at = append(f.entries, Entry{r.batch.Fingerprints[i], at, uint16(len(stored))}), at.Add(int64(len(stored)))
		}
	}
	if f.records, f.whole = records, f.whole && folded == f.fold; !f.whole {
		for i := range f.entries {
			f.entries[i].Fingerprint = block.Fingerprint{}
		}
	}
	return f, true
}

// best returns the frame that continues the chain, from a copy that has it whole if one does.
func (r *reader) best(at Position) (best frame, found bool) {
	off := r.reach(at.Address)
	for i := range r.images {
		if f, ok := r.parse(r.images[i].data[off:], at.Address); ok && f.sequence == at.Sequence && f.previous == at.Previous {
			if best, found = f, true; f.whole {
				break
			}
		}
	}
	return best, found
}

// equalise writes a whole frame to the copies that a crash kept it from.
func (r *reader) equalise(f *frame, at allocator.Address) error {
	off := r.reach(at)
	for i := range r.images {
		if m := &r.images[i]; !bytes.Equal(m.data[off:][:len(f.data)], f.data) && r.Media.Err() == nil {
			if err := r.Media.WriteAt(f.data, m.start.Add(off)); err != nil {
				return err
			}
		}
	}
	return nil
}

// next returns the frame at the log's position, or false at the journal's end.
//
// A frame that fails its checks was either torn by the crash or damaged since.
// Only a later frame that saw it synced can tell. If just its payloads are
// damaged it is replayed all the same, so that those blocks fail when read
// rather than silently hold older data.
func (r *reader) next() (f frame, ok bool, err error) {
	at := r.at
	for attempt := range readAttempts {
		if attempt > 0 {
			r.Media.Evict(r.loaded)
			r.loaded = allocator.Extent{}
		}
		if f, ok = r.best(at); ok && f.whole {
			return f, true, r.equalise(&f, at.Address)
		}
	}
	if r.earlier != nil {
		if data := r.fromTail(r.earlier); data != nil {
			if kept, ok := r.parse(data, at.Address); ok && kept.whole {
				r.push(&pending{at: at.Address, data: data, slot: noSlot})
				return kept, true, nil
			}
		}
	}
	var cause error
	if (&reader{Log: r.Log}).wasSynced(at) {
		if ok {
			return f, true, nil
		}
		cause = wire.ErrChecksum
	}
	// An unreadable page might hold this frame, or a later one that proves it was
	// synced. A flushed frame is on every copy, so if the rest of any one copy can be
	// read, the journal really ends here.
	off := r.reach(at.Address)
	if cause == nil && !slices.ContainsFunc(r.images, func(m image) bool { return m.failureFrom(off) == nil }) {
		cause = r.images[0].failureFrom(off)
	}
	if cause == nil || errors.Is(cause, device.ErrUnreachable) {
		return f, false, cause
	}
	return f, false, fmt.Errorf("%w on %s: %w", ErrJournalDamaged, r.Media.Place(at.Address), cause)
}

// wasSynced looks for a later frame that proves the one at p was durable.
func (r *reader) wasSynced(p Position) bool {
	r.reach(p.Address)
	for at, last := p.Address, p.Sequence-1; at < r.loaded.End; {
		var h header
		var data []byte
		ok := false
		for i := 0; i < len(r.images) && !ok; i++ {
			data = r.images[i].data[at-r.loaded.Start:]
			h, ok = parseFrame(data, r.key(at))
			ok = ok && h.sequence > last
		}
		switch {
		case !ok:
			at = at.Add(pageBytes)
			continue
		case h.synced > p.Sequence:
			return true
		case h.link != 0:
			next := h.mirrors(data).Mirrors.Of(h.link)
			at = h.link
			r.load(at, next.Starts())
		default:
			at = at.Add(int64(h.frameBytes()))
		}
		last = h.sequence
	}
	return false
}
