package segment

import (
	"dedupvol/allocator"
	"dedupvol/internal/store/block"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/redundancy"
)

// placement returns where the bytes at an address lie, on the devices in the state least or better.
func (l *Log) placement(at allocator.Address, least media.State) redundancy.Placement {
	if !l.Table.Mirrored() {
		return redundancy.Copies(at)
	}
	segment := l.Table.Extent(at).Start
	return l.Table.getForReading(at).Mirrors.Of(segment).Add(int64(at-segment)).On(l.Media, least)
}

// starts returns the addresses of that placement.
func (l *Log) starts(at allocator.Address, least media.State) []allocator.Address {
	p := l.placement(at, least)
	return p.Starts()
}

// Has reports whether an address can be read.
func (l *Log) Has(at allocator.Address) bool { return l.Media.Has(l.starts(at, media.Returning)[0]) }

// Readable returns how many copies of an address there are to read.
func (l *Log) Readable(at allocator.Address) int { return len(l.starts(at, media.Returning)) }

// Copy selects one of the copies that Readable counts, from 1.
type Copy uint8

// Preferred is the copy that is best to read.
const Preferred Copy = 0

// stripeSegments is how many neighbouring segments are read from the same copy.
// The kernel reads ahead past the end of each stripe, and that is wasted.
const stripeSegments = 32

func (l *Log) placeOf(at allocator.Address, c Copy) allocator.Address {
	p := l.placement(at, media.Returning)
	if c == Preferred {
		return p.Preferred(l.Media, uint64(at)/uint64(l.Table.segmentBytes*stripeSegments))
	}
	return p.Starts()[min(int(c), len(p.Starts()))-1]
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

// Recover is for a block that was read wrong, or not at all. It reads every copy, mends the
// bad ones, and leaves in plain the content that check accepts. It returns the stored
// bytes. The block's segment must not be freed meanwhile.
func (l *Log) Recover(plain []byte, at allocator.Address, length uint16, check func(plain []byte) error) (stored []byte, err error) {
	stored = make([]byte, length)
	return stored, l.readVerified(stored, at, redundancy.Mend, func() error {
		if err := l.Codec.Decode(plain, stored); err != nil {
			return err
		}
		return check(plain[:block.Size])
	})
}

func (l *Log) readVerified(p []byte, at allocator.Address, effort redundancy.Effort, check func() error) error {
	if l.readUnwritten(p, at) {
		return check()
	}
	return redundancy.Read(l.Media, p, []redundancy.Piece{{Placement: l.placement(at, media.Returning), Bytes: int64(len(p))}}, effort, check).Lost
}

// write writes whole pages of one segment, and returns where they went.
func (l *Log) write(p []byte, at allocator.Address) (to redundancy.Placement, err error) {
	if to = l.placement(at, media.Returning); len(p) > 0 {
		err = to.Write(l.Media, p)
		for _, start := range to.Starts() {
			l.Media.Writeback(allocator.Span(start, int64(len(p))))
		}
	}
	return to, err
}

// take takes the copies of a new segment, which is Fresh.
func (l *Log) take(r allocator.Request) (segment allocator.Address, info Info, err error) {
	starts := l.Space.TakeCopies(r)
	if len(starts) == 0 {
		return 0, info, ErrNoSegment
	}
	info.State, info.Mirrors = Fresh, redundancy.Copies(starts...).Mirrors()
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
