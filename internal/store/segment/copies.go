package segment

import (
	"errors"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/media"
)

// places is where the copies of some bytes of one segment are.
type places struct {
	at [allocator.MaxCopies]allocator.Address
	n  int
}

func (p *places) all() []allocator.Address { return p.at[:p.n] }

// placesOf returns where the copies of an address are, without the void ones and those
// on devices in a state below least. If none is left, it returns one address that cannot
// be read, so that the caller's read reports the error.
func (l *Log) placesOf(at allocator.Address, least media.State) (p places) {
	if !l.Table.Mirrored() {
		return places{[allocator.MaxCopies]allocator.Address{at}, 1}
	}
	info, segment := l.Table.getForReading(at), l.Table.Extent(at).Start
	starts, n := info.copies(segment)
	for c, start := range starts[:n] {
		if info.Void&(1<<c) == 0 && l.Media.State(start.Device()) >= least {
			p.at[p.n] = start + (at - segment)
			p.n++
		}
	}
	if p.n == 0 && info.Void&1 == 0 && !l.Media.Has(at) {
		p.at[0] = at
	}
	p.n = max(p.n, 1)
	return p
}

// Has reports whether any copy of an address can be read.
func (l *Log) Has(at allocator.Address) bool {
	return l.Media.Has(l.placesOf(at, media.Returning).at[0])
}

// Readable returns how many copies of an address there are to read.
func (l *Log) Readable(at allocator.Address) int { return l.placesOf(at, media.Returning).n }

// Copy selects one of the copies that Readable counts, from 1.
type Copy uint8

// Preferred is the copy that is best to read.
const Preferred Copy = 0

// stripeSegments is how many neighbouring segments are read from the same copy.
// The kernel reads ahead past the end of each stripe, and that is wasted.
const stripeSegments = 32

func (l *Log) placeOf(at allocator.Address, c Copy) allocator.Address {
	p := l.placesOf(at, media.Returning)
	if c == Preferred {
		return p.at[l.Media.Prefer(p.all(), uint64(at)/uint64(l.Table.segmentBytes*stripeSegments))]
	}
	return p.at[min(int(c), p.n)-1]
}

// ReadAt fills p with stored blocks that lie next to each other, from one copy.
// If that fails, or gives wrong bytes, Recover tries them all.
func (l *Log) ReadAt(p []byte, at allocator.Address) error { return l.readCopy(p, at, Preferred) }

func (l *Log) readCopy(p []byte, at allocator.Address, c Copy) error {
	if l.readUnwritten(p, at) {
		return nil
	}
	return l.Media.ReadAt(p, l.placeOf(at, c))
}

// TryReadAt is ReadAt if that needs no waiting, and reports whether it was.
func (l *Log) TryReadAt(p []byte, at allocator.Address) bool {
	return l.readUnwritten(p, at) || l.Media.TryReadAt(p, l.placeOf(at, Preferred))
}

// Cached reports whether an address is read through the kernel's page cache.
func (l *Log) Cached(at allocator.Address) bool { return l.Media.Cached(l.placeOf(at, Preferred)) }

// Prefetch starts reading a range of one segment into the page cache.
func (l *Log) Prefetch(e allocator.Extent) { l.prefetch(e, Preferred) }

func (l *Log) prefetch(e allocator.Extent, c Copy) {
	l.Media.Prefetch(allocator.Span(l.placeOf(e.Start, c), e.Bytes()))
}

// Recover reads every copy of some bytes into p, leaves there one that verify
// accepts, and mends the others. Their segment must not be freed meanwhile.
func (l *Log) Recover(p []byte, at allocator.Address, verify func() error) error {
	return l.recover(p, at, verify, true)
}

func (l *Log) recover(p []byte, at allocator.Address, verify func() error, mend bool) (err error) {
	if l.readUnwritten(p, at) {
		return verify()
	}
	var good []byte
	var from allocator.Address
	var bad []allocator.Address
	places := l.placesOf(at, media.Returning)
	for _, place := range places.all() {
		if copyErr := l.readVerified(p, place, verify); copyErr == nil && (places.n == 1 || !mend) {
			return nil
		} else if copyErr == nil {
			good, from = slices.Clone(p), place
		} else if bad = append(bad, place); !errors.Is(err, device.ErrUnreachable) {
			err = copyErr
		}
	}
	if good == nil {
		return err
	}
	for _, place := range bad {
		l.Media.Mend(good, place, from)
	}
	copy(p, good)
	return verify()
}

// readVerified tries a second time past the page cache, which can hold what was
// there before a write that went past it.
func (l *Log) readVerified(p []byte, place allocator.Address, verify func() error) (err error) {
	for attempt := range 2 {
		if attempt > 0 {
			l.Media.Evict(allocator.Span(place, int64(len(p))))
		}
		if err = l.Media.ReadAt(p, place); err != nil {
			return err
		}
		if err = verify(); err == nil {
			return nil
		}
	}
	l.Media.NoteWrong(place)
	return err
}

// write writes whole pages to every copy of one segment.
func (l *Log) write(p []byte, at allocator.Address) error {
	if len(p) == 0 {
		return nil
	}
	places := l.placesOf(at, media.Returning)
	err := l.Media.WriteAll(p, places.all())
	for _, place := range places.all() {
		l.Media.Writeback(allocator.Span(place, int64(len(p))))
	}
	return err
}

// take takes the copies of a new segment, which is Fresh.
func (l *Log) take(r allocator.Request) (segment allocator.Address, info Info, err error) {
	starts := l.Space.TakeCopies(r)
	if len(starts) == 0 {
		return 0, info, ErrNoSegment
	}
	info.State = Fresh
	copy(info.Mirrors[:], starts[1:])
	l.Table.Set(starts[0], info)
	return starts[0], info, nil
}

// reserve sets storage aside under every copy of a segment.
func (l *Log) reserve(at allocator.Address) error {
	for _, e := range l.Table.Extents(at, l.Table.Get(at)) {
		if err := l.Media.Reserve(e); err != nil {
			return err
		}
	}
	return nil
}

// Drop frees a segment that was taken and that nothing points at.
func (l *Log) Drop(at allocator.Address) {
	for _, e := range l.Table.Remove(at) {
		l.Space.Free(e)
	}
}

// Claim takes from the allocator the space of a segment that is found in use.
func (l Env) Claim(at allocator.Address, info Info) error {
	for _, e := range l.Table.Extents(at, info) {
		if err := l.Space.ClaimSegments(e); err != nil {
			return err
		}
	}
	return nil
}
