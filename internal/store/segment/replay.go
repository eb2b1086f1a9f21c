package segment

import (
	"errors"
	"fmt"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/wire"
)

var (
	// ErrJournalDamaged reports a frame that was once durable and is now unusable.
	ErrJournalDamaged = fmt.Errorf("the journal is %w", wire.ErrDamaged)
	// ErrJournalMissing reports that the journal goes on in a missing device.
	ErrJournalMissing = errors.New("the journal continues on a missing device")
)

// readAttempts keeps a fault on the way from the device from being taken for
// the journal's end.
const readAttempts = 3

// Replayer is told what the journal holds, in order.
type Replayer struct {
	Block  func(Location)
	Record func([]byte) error
	// Tail is the memory that an earlier opening gave KeepTailIn, or nil. It
	// counts only if that opening's id was TailID.
	Tail   []byte
	TailID TailID
}

// Resume returns the log as it was at a Cut, given its position and what its
// Summary returned. Replay brings it up to date.
func Resume(env Env, at Position, summary []byte) (*Log, error) {
	l := newLog(env, at)
	extent := l.Table.Extent(at.Address)
	// A summary that was written after the checkpoint must not pass for the
	// one to come. The tag stays, since the index holds it.
	salt := Salt(l.Random())&^0xff | Salt(l.Table.Get(at.Address).Salt.Tag())
	l.Table.Update(at.Address, func(i *Info) { i.Salt, i.SummaryPages = salt, 0 })
	l.resume(extent.Start, salt)
	for field := range slices.Chunk(summary, entryBytes) {
		e, ok := decodeEntry(field, extent)
		if !ok {
			return nil, fmt.Errorf("the open segment's summary is %w", wire.ErrDamaged)
		}
		l.head.add(e)
	}
	return l, nil
}

// Replay reads the frames after the checkpoint, up to the first that a crash
// tore, and queues those that only the tail has. complete says that the tail
// proves nothing to be missing. The log is usable even after ErrJournalDamaged,
// which is how a caller accepts the loss of the rest.
func (l *Log) Replay(to Replayer) (complete bool, err error) {
	r := reader{Log: l}
	if to.Tail != nil && to.TailID != 0 {
		if t := newTail(to.Tail, l.Table.segmentBytes); t.id.Load() == uint64(to.TailID) {
			r.earlier = t
		}
	}
	for l.Media.Has(l.at.Address) {
		f, ok, err := r.next()
		if ok {
			err = l.redo(&f, to)
		}
		if err != nil {
			// Frames beyond this one must never count as later than new ones.
			l.at.Sequence += 1 << 32
			return false, err
		}
		if !ok {
			return r.earlier != nil && l.at.Sequence >= r.earlier.end(), nil
		}
	}
	return false, ErrJournalMissing
}

func (l *Log) redo(f *frame, to Replayer) error {
	for _, e := range f.entries {
		l.grow(1, int(e.Length), 0)
		if location := l.head.add(e); f.whole {
			to.Block(location)
		}
	}
	l.pass(&f.header)
	for _, record := range f.records {
		if err := to.Record(record); err != nil {
			return fmt.Errorf("%w: frame %d cannot be replayed: %w", ErrJournalDamaged, f.sequence, err)
		}
	}
	if f.link != 0 {
		if err := l.Space.ClaimSegments(l.Table.Extent(f.link)); err != nil {
			return fmt.Errorf("link frame %d is %w: %w", f.sequence, wire.ErrDamaged, err)
		}
		l.leave()
		l.enter(f.link)
	}
	return nil
}

// frame is a frame whose header and tail are whole.
type frame struct {
	header
	entries []Entry // without fingerprints unless whole
	records [][]byte
	whole   bool // the payloads too
}

// reader holds one segment of the log in memory.
type reader struct {
	*Log
	earlier *tail // of the opening that wrote the journal
	loaded  allocator.Extent
	data    []byte
	unread  map[allocator.Address]error // pages that could not be read
	hasher  block.Hasher
	plain   [16][block.Size]byte
}

// from returns the bytes from an address to the end of its segment.
func (r *reader) from(at allocator.Address) []byte {
	if !r.loaded.Contains(at) {
		r.loaded, r.unread = r.Table.Extent(at), map[allocator.Address]error{}
		if r.data == nil {
			r.data = make([]byte, r.loaded.Bytes())
		}
		if r.Media.ReadAt(r.data, r.loaded.Start) != nil {
			for off := int64(0); off < r.loaded.Bytes(); off += pageBytes {
				if err := r.Media.ReadAt(r.data[off:][:pageBytes], r.loaded.Start.Add(off)); err != nil {
					clear(r.data[off:][:pageBytes])
					r.unread[r.loaded.Start.Add(off)] = err
				}
			}
		}
	}
	return r.data[at-r.loaded.Start:]
}

// parse reads the frame that data starts with.
func (r *reader) parse(data []byte, at allocator.Address) (f frame, ok bool) {
	if f.header, ok = parseFrame(data, r.key(at)); !ok || f.link != 0 {
		f.whole = true
		return f, ok && f.link == r.Table.Extent(f.link).Start
	}
	blocks, records, err := f.contents(data)
	if err != nil {
		return f, false
	}
	var (
		folded       uint64
		plains       [len(r.plain)][]byte
		fingerprints [len(r.plain)]block.Fingerprint
	)
	at, f.whole = at.Add(headerBytes), true
	for batch := range slices.Chunk(blocks, len(plains)) {
		for i, stored := range batch {
			plains[i] = r.plain[i][:]
			f.whole = block.Unpack(plains[i], stored) == nil && f.whole
			folded = fold(folded, block.Sum(plains[i]))
		}
		r.hasher.Fingerprints(fingerprints[:len(batch)], plains[:len(batch)])
		for i, stored := range batch {
			f.entries, at = append(f.entries, Entry{fingerprints[i], at, uint16(len(stored))}), at.Add(int64(len(stored)))
		}
	}
	if f.records, f.whole = records, f.whole && folded == f.fold; !f.whole {
		for i := range f.entries {
			f.entries[i].Fingerprint = block.Fingerprint{}
		}
	}
	return f, true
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
			r.loaded = allocator.Extent{}
		}
		f, ok = r.parse(r.from(at.Address), at.Address)
		if ok = ok && f.sequence == at.Sequence && f.previous == at.Previous; ok && f.whole {
			return f, true, nil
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
		cause = errors.New("wrong checksum")
	}
	// What cannot be read might be the frame, or the proof.
	for page := at.Address; page < r.loaded.End && cause == nil; page = page.Add(pageBytes) {
		cause = r.unread[page]
	}
	if cause == nil {
		return f, false, nil
	}
	return f, false, fmt.Errorf("%w on %s: %w", ErrJournalDamaged, r.Media.Place(at.Address), cause)
}

// wasSynced looks for a later frame that proves the one at p was durable.
func (r *reader) wasSynced(p Position) bool {
	end := r.Table.Extent(p.Address).End
	for at, last := p.Address, p.Sequence-1; at < end; {
		h, ok := parseFrame(r.from(at), r.key(at))
		switch {
		case !ok || h.sequence <= last:
			at = at.Add(pageBytes)
			continue
		case h.synced > p.Sequence:
			return true
		case h.link != 0:
			at, end = h.link, r.Table.Extent(h.link).End
		default:
			at = at.Add(int64(h.frameBytes()))
		}
		last = h.sequence
	}
	return false
}
