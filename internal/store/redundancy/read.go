package redundancy

import (
	"errors"
	"fmt"
	"slices"

	"dedupvol/allocator"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/wire"
)

// Piece is part of a range that is checked as a whole. A range that lies in one place has one.
type Piece struct {
	Placement
	Bytes int64
}

// Effort says how far Read goes.
type Effort uint8

// The efforts.
const (
	UntilGood Effort = iota // it stops at the first good copy
	Inspect                 // it reads every copy
	Mend                    // it also writes the bad copies again
	// Glance is Inspect without second attempts, and blames no device. It is for finding out
	// quickly whether a long range needs a closer look.
	Glance
)

// Outcome is how a Read went. Its errors are those of a device or of the check.
type Outcome struct {
	// Lost, if set, says why no bytes passed the check. It is device.ErrUnreachable if the
	// good ones may lie on a device that does not answer.
	Lost error
	// Weak, if set, says what is wrong with a copy that ought to be good.
	Weak error
}

// Read fills p from the pieces of a range, with bytes that check accepts. check looks at p;
// unless the bytes are lost, its last call was on the bytes that are left there. Read counts
// each wrong copy against its device. The range must not be freed meanwhile.
func Read(m *media.Set, p []byte, pieces []Piece, effort Effort, check func() error) (o Outcome) {
	r := reading{m, p, pieces, check, effort}
	starts := pieces[0].Starts()
	first, good := m.Prefer(starts, 0), -1
	var kept []byte
	var bad []int
	for n := range starts {
		c := (first + n) % len(starts)
		err := r.readCopy(c)
		switch {
		case err == nil && (effort == UntilGood || n == len(starts)-1 && len(bad) == 0):
			return Outcome{Weak: o.Weak}
		case err == nil:
			good, kept = c, append(kept[:0], p...)
			continue
		case !r.isDoubtful(c):
			o.Weak = err
		}
		if bad = append(bad, c); !errors.Is(o.Lost, device.ErrUnreachable) {
			o.Lost = err
		}
	}
	if good < 0 && (effort == Glance || len(starts) == 1 || !r.patchTogether()) {
		return o
	}
	if copy(p, kept); effort == Mend {
		for _, c := range bad {
			r.mend(c, max(good, 0))
		}
	}
	return Outcome{check(), o.Weak}
}

// Damaged says that something is damaged, unless err only shows that it is out of reach.
func Damaged(what string, err error) error {
	if err == nil || errors.Is(err, device.ErrUnreachable) {
		return err
	}
	return fmt.Errorf("%s is %w: %w", what, wire.ErrDamaged, err)
}

// reading is one call of Read.
type reading struct {
	media  *media.Set
	p      []byte
	pieces []Piece
	check  func() error
	effort Effort
}

// parts yields each piece with its part of p.
func (r *reading) parts(yield func(*Piece, []byte) bool) {
	for i, rest := 0, r.p; i < len(r.pieces) && yield(&r.pieces[i], rest[:r.pieces[i].Bytes]); i++ {
		rest = rest[r.pieces[i].Bytes:]
	}
}

func (r *reading) isDoubtful(c int) bool {
	return slices.ContainsFunc(r.pieces, func(p Piece) bool { return p.doubtful&(1<<c) != 0 })
}

// readCopy tries a second time past the page cache, which can hold what was there before a
// write that went past it. That also outlasts a fault on the way from the device.
func (r *reading) readCopy(c int) (err error) {
	for attempt := range 2 {
		for piece, part := range r.parts {
			if attempt > 0 {
				r.media.Evict(allocator.Span(piece.at[c], piece.Bytes))
			}
			if err := r.media.ReadAt(part, piece.at[c]); err != nil {
				return err
			}
		}
		if err = r.check(); err == nil || r.effort == Glance {
			return err
		}
	}
	// If the copy lies on several devices, there is no telling which is to blame.
	at := r.pieces[0].at[c]
	if !r.isDoubtful(c) && !slices.ContainsFunc(r.pieces, func(p Piece) bool { return p.at[c].Device() != at.Device() }) {
		r.media.NoteWrong(at)
	}
	return err
}

// patchTogether is for when no copy is whole. It takes each page from any copy that can be
// read. One device that gives wrong bytes can hold pages of every copy, so it tries that
// without each device in turn. It reports whether the check accepted the result.
func (r *reading) patchTogether() bool {
	suspects := []allocator.DeviceID{0}
	for _, piece := range r.pieces {
		shape := piece.Shape()
		suspects = append(suspects, shape.devices[:]...)
	}
	slices.Sort(suspects)
	return slices.ContainsFunc(slices.Compact(suspects), func(suspect allocator.DeviceID) bool {
		for piece, part := range r.parts {
			for off := int64(0); off < piece.Bytes; {
				n := min(piece.Bytes-off, allocator.PageBytes-piece.at[0].Add(off).Offset()%allocator.PageBytes)
				if !r.readAny(part[off:][:n], piece.Add(off), suspect) {
					return false
				}
				off += n
			}
		}
		return r.check() == nil
	})
}

// readAny fills p from any copy that can be read and is not on the avoided device. It
// tries the doubtful ones last.
func (r *reading) readAny(p []byte, from Placement, avoided allocator.DeviceID) bool {
	for _, doubtful := range []uint8{0, 1} {
		for c, at := range from.Starts() {
			if from.doubtful>>c&1 == doubtful && at.Device() != avoided && r.media.ReadAt(p, at) == nil {
				return true
			}
		}
	}
	return false
}

func (r *reading) mend(bad, good int) {
	for piece, part := range r.parts {
		r.media.Mend(part, piece.at[bad], piece.at[good])
	}
}
