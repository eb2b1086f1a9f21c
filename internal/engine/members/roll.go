package members

import (
	"errors"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
)

var errStale = errors.New("a stale copy")

// ErrLeftBehind is the kind of CheckWitness's refusal.
var ErrLeftBehind = fault.Newf(fault.ErrIncomplete, "the pool has gone on without these devices")

// Witness remembers the last roll outside the devices, in the pool directory. With it, a
// device that the pool has gone on without is refused even when it is offered alone, and
// a restored backup of all the devices is recognised as old.
type Witness interface {
	Recall(label.PoolID) label.RollID
	Remember(label.PoolID, label.RollID) error
	// Superseded returns the sequence of a checkpoint that the pool has moved on from, or 0.
	Superseded(label.PoolID) uint64
	Supersede(id label.PoolID, sequence uint64) error
}

// readLabelled reads the rest of the label areas that carry l. areas comes from label.Preload.
func readLabelled(l label.Label, offer Offer, areas device.Device) (o labelled, err error) {
	o = labelled{Member: Member{Label: l, Path: offer.Path, Device: offer.Device}, areas: areas, ring: l.ReadRing(areas)}
	o.proposed, o.confirmed, err = l.ReadRolls(areas)
	return o, err
}

// findRoll finds the roll that is in force, and the last checkpoint record on the
// devices that it does not list as out. It fails if the devices have diverged.
func (r *Roster) findRoll() error {
	var holder labelled
	for _, o := range r.offers {
		if o.confirmed.Generation > r.roll.Generation {
			r.roll, holder = o.confirmed, o
		}
	}
	// A proposal may have been confirmed on a device that is not here.
	confirmed := r.roll
	for _, o := range r.offers {
		if _, out := confirmed.Absence(o.Serial); !out && o.proposed.Generation > r.roll.Generation {
			r.roll, holder = o.proposed, o
		}
	}
	for _, o := range r.offers {
		absence, out := r.roll.Absence(o.Serial)
		if out && !o.confirmed.Within(absence.Since) {
			return diverged(holder.Member, o.Member)
		}
		if !out && o.ring.Last.Sequence > r.last.Sequence {
			r.last = o.ring.Last
		}
	}
	return nil
}

func diverged(a, b Member) error {
	return fault.Newf(fault.ErrInvalid, "%s (%s) and %s (%s) have diverged: each was written to without the other, and they cannot be joined; "+
		"decide which to keep, and give only that side to `dedupvol pool import --force`", a.Name, a.Path, b.Name, b.Path)
}

// isStale reports whether a device has missed writes: the roll lists it as out, or it
// lacks the last checkpoint.
func (r *Roster) isStale(o labelled) bool {
	_, out := r.roll.Absence(o.Serial)
	return out || !o.ring.Covers(r.last.Mark)
}

// CheckWitness refuses devices that the pool is known to have gone on without.
func (r *Roster) CheckWitness(w Witness) error {
	if w == nil || w.Recall(r.First().Pool).Within(r.roll.RollID) {
		return nil
	}
	return fault.Newf(ErrLeftBehind, "the pool has been written to without %s, which lacks those writes, and the devices that have them are missing%s; "+
		"to go on from this older state and give them up, run `dedupvol pool import --force`", r.offers[0].Name, r.unusableReasons())
}
