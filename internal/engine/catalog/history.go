package catalog

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/zeebo/xxh3"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/wire"
)

// Identity tells a volume or snapshot from all others, in every pool that it is replicated
// to. It is IdentityBytes of random bytes, and stays through renames and rollbacks.
type Identity string

// IdentityBytes is the length of an Identity.
const IdentityBytes = 16

// NewIdentity makes one from two random numbers.
func NewIdentity(a, b uint64) Identity {
	return Identity(binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(nil, a), b))
}

// A replicated volume is written in one pool at a time. A term lasts from the volume's
// creation, or a promotion, until the next promotion in any pool. Two promotions from the
// same snapshot begin different terms, which is how pools tell that they have diverged.

// Point is a snapshot's place in its volume's history.
type Point struct {
	Term Identity // empty for the first
	// Sequence rises within a term. It is the consistency point in the pool that took the snapshot.
	Sequence uint64
}

// Fields lists a Point's fields.
func (p *Point) Fields(f *wire.Fields) {
	wire.Text(f, 1, &p.Term)
	wire.Int(f, 2, &p.Sequence)
}

// History lists the terms that led to a volume's content, oldest first, each with its last
// point. A term that goes on has no last point, which is written as the greatest sequence.
type History []Point

const (
	openEnded = math.MaxUint64
	// MaxTerms is how many a History keeps.
	MaxTerms = 64
)

func (h History) index(p Point) int {
	return slices.IndexFunc(h, func(last Point) bool { return last.Term == p.Term && p.Sequence <= last.Sequence })
}

// Includes reports whether a point lies on the history.
func (h History) Includes(p Point) bool { return h.index(p) >= 0 }

// UpTo returns the history as far as one of its points.
func (h History) UpTo(p Point) History { return append(slices.Clone(h[:max(0, h.index(p))]), p) }

// History returns how v's content came about. That of a replica ends at its last snapshot.
func (v *Volume) History() History {
	switch last := v.LastSnapshot(); {
	case v.IsReplica() && last == nil:
		return nil
	case v.IsReplica():
		return v.Terms.UpTo(last.Point)
	case len(v.Terms) == 0:
		return History{{Sequence: openEnded}}
	}
	return v.Terms
}

// LastSnapshot returns v's newest snapshot, or nil.
func (v *Volume) LastSnapshot() *Image {
	if len(v.Snapshots) == 0 {
		return nil
	}
	return v.Snapshots[len(v.Snapshots)-1]
}

// Following says where a replica's snapshots come from. It is zero for other volumes.
type Following struct {
	Source Identity // of the pool that last sent to it
	// Prefix is what replication put before the volume's name, and SentName the name that the
	// source gave. The volume is renamed when that changes.
	Prefix, SentName string
}

// IsReplica reports whether only replication may change v. Its head is then where snapshots
// are put together, and clients see its last snapshot instead.
func (v *Volume) IsReplica() bool { return v.Following.Source != "" }

// Arrival is what a replica knows of how one of its snapshots came.
type Arrival struct {
	// Dated is the snapshot's time, but not earlier than that of the one before, and not later
	// than this pool's clock said when it arrived. So its sender could not choose it freely.
	Dated time.Time
	// Arrived is by this pool's clock.
	Arrived time.Time
	// AppendOnly says that its sender was not trusted to delete anything.
	AppendOnly bool
	// HeldBySource says that its hold was made by replication, which may therefore release it.
	HeldBySource bool
}

// Identify gives an identity to each volume and snapshot that was made in a format without
// them. It comes from the pool's, so that every opening finds the same.
func (c *Catalog) Identify(pool Identity) {
	for version, i := range c.images {
		if i.Identity == "" {
			sum := xxh3.HashString128(fmt.Sprint(pool, version, i.Created.UnixNano()))
			i.Identity = NewIdentity(sum.Hi, sum.Lo)
		}
		if i.IsSnapshot() && i.Point.Sequence == 0 {
			i.Point.Sequence = uint64(version.CP)
		}
	}
}

// refuseIfReplica keeps all but replication from changing a replica's content.
func refuseIfReplica(action string, v *Volume) error {
	if v.IsReplica() {
		return fault.Newf(fault.ErrReadOnly, "cannot %s %q: it is a replica; clone one of its snapshots, or make it writable with `dedupvol volume promote %[2]s`", action, v.Name)
	}
	return nil
}

// CheckResizable refuses to resize a replica.
func (v *Volume) CheckResizable() error {
	return cmp.Or(refuseIfReplica("resize", v), refuseIfReadOnly("resize", v))
}

// preparePromotion makes a replica writable, in a new term that begins at its last snapshot.
// If the Op names that snapshot, the head is rolled back to it.
func (c *Catalog) preparePromotion(op Op, v *Volume) (func() error, error) {
	last := v.LastSnapshot()
	switch {
	case !v.IsReplica():
		return nil, fault.Newf(fault.ErrInvalid, "volume %q is not a replica", v.Name)
	case last == nil:
		return nil, v.errNothingArrived()
	}
	return func() error {
		terms := append(v.History(), Point{op.Identity, openEnded})
		v.Terms, v.Following = terms[max(0, len(terms)-MaxTerms):], Following{}
		if v.noteProtection(); op.Snapshot != "" {
			return c.rollBack(v, last)
		}
		return nil
	}, CheckClosed("promote", &v.Image)
}

func (v *Volume) errNothingArrived() error {
	return fault.Newf(fault.ErrNotFound, "no snapshot of the replica %q has arrived yet; run `dedupvol replicate` again, or delete it", v.Name)
}

// Shown returns what clients get when they open i: i itself, or a replica's last snapshot.
func (i *Image) Shown() (*Image, error) {
	if v := i.Volume; !i.IsSnapshot() && v.IsReplica() {
		if i = v.LastSnapshot(); i == nil {
			return nil, v.errNothingArrived()
		}
	}
	return i, nil
}
