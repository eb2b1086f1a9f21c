package segment

import (
	"errors"
	"fmt"
	"slices"

	"dedupvol/internal/store/block"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/wire"
)

var (
	// ErrJournalDamaged reports a frame that was once durable and is now unusable.
	ErrJournalDamaged = fmt.Errorf("the journal is %w", wire.ErrDamaged)
	// ErrJournalMissing reports that the journal goes on in a missing device.
	ErrJournalMissing = errors.New("the journal continues on a missing device")
)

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

// Replay reads the frames after the checkpoint, up to the first that a crash tore. It
// makes their copies equal, and queues those that only the tail has. complete says that
// replay reached the end of the tail, so that no answered write is missing. The log is
// usable even after ErrJournalDamaged, which is how a caller accepts the loss of the
// rest.
func (l *Log) Replay(to Replayer) (complete bool, err error) {
	r := reader{Log: l, batch: new(block.Batch)}
	if to.Tail != nil && to.TailID != 0 {
		if t := newTail(to.Tail, l.Table.segmentBytes); t.id.Load() == uint64(to.TailID) {
			r.earlier = t
		}
	}
	for l.Media.State(l.starts(l.at.Address, media.Behind)[0].Device()) >= media.Behind {
		f, ok, err := r.next()
		if ok && err == nil {
			err = l.redo(&f, to)
		}
		if ok && err == nil {
			continue
		}
		complete = err == nil && r.earlier != nil && l.at.Sequence >= r.earlier.end()
		if err != nil || l.Table.Mirrored() {
			// Frames beyond this one, or on a copy that could not be read, must
			// never count as later than new ones.
			l.at.Sequence += 1 << 32
		}
		return complete, err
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
		if err := l.Claim(f.link, f.next); err != nil {
			return fmt.Errorf("link frame %d is %w: %w", f.sequence, wire.ErrDamaged, err)
		}
		l.leave()
		l.enter(f.link, f.next)
	}
	return nil
}
