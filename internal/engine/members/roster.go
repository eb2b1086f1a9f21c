package members

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"dedupvol/allocator"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/device"
	"dedupvol/internal/store/label"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/parallel"
	"dedupvol/internal/store/wire"
)

// Offer is a device that is given to a pool.
type Offer struct {
	Path   string        // for messages and listings only
	Device device.Device // nil if it could not be opened
	Err    error         // why it could not be opened
	// Class is what the device gets if it is new to the pool.
	Class allocator.Class
}

// labelled is an offered device that has a label.
type labelled struct {
	Member
	areas               device.Device // from label.Preload
	ring                label.Ring
	proposed, confirmed label.Roll
	keyTables           [][]byte
	keyFailure          error // why a copy of those cannot be read
}

// Roster is what the label areas of the offered devices say, before the manifest is
// read: which devices are usable, which are out, and which checkpoint is the last.
type Roster struct {
	offers        []labelled
	unusable      []string // for each offer that cannot be used, its path and why
	unusablePaths []string // the paths of those offers
	roll          label.Roll
	last          label.Record // the newest on any device that is not out
	keys          *crypt.Keys
	keyTable      crypt.Table // the one in force
}

func readOffer(offer Offer, runner parallel.Runner) (labelled, error) {
	if offer.Device == nil {
		return labelled{}, offer.Err
	}
	areas := label.Preload(offer.Device, runner)
	l, err := label.Read(areas)
	if err != nil {
		return labelled{}, err
	}
	o, err := readLabelled(l, offer, areas)
	if l.Encrypted {
		o.keyTables, o.keyFailure = l.ReadKeyTables(areas)
	}
	return o, err
}

// NewRoster reads the label areas of some devices, side by side. The runner may be nil.
// It needs no key, and so cannot tell whether those of an encrypted pool are forged.
func NewRoster(offers []Offer, runner parallel.Runner) (*Roster, error) {
	r, err := readOffers(offers, runner)
	if err == nil {
		err = r.findCheckpoint()
	}
	if err != nil {
		return nil, err
	}
	return r, nil
}

// UnlockRoster is NewRoster for opening a pool. If that is encrypted, it finds its keys.
func UnlockRoster(offers []Offer, runner parallel.Runner, key Key, tuning crypt.Tuning) (*Roster, error) {
	r, err := readOffers(offers, runner)
	if err != nil {
		return nil, err
	}
	u, err := r.findKeys(key, tuning)
	if err == nil {
		err = r.findCheckpoint()
	}
	if err == nil && u != nil {
		err = r.findKeyTable(u)
	}
	return r, err
}

func readOffers(offers []Offer, runner parallel.Runner) (*Roster, error) {
	runner = cmp.Or[parallel.Runner](runner, parallel.Goroutines{})
	read, failures := make([]labelled, len(offers)), make([]error, len(offers))
	_ = runner.Each(len(offers), len(offers), func(i int) error {
		read[i], failures[i] = readOffer(offers[i], runner)
		return nil // the pool may do without this device
	})
	r := new(Roster)
	for i, m := range offers {
		o, l, err := read[i], read[i].Label, failures[i]
		if errors.As(err, new(label.NewerError)) {
			return nil, fmt.Errorf("%s: %w", m.Path, err)
		}
		if m.Device == nil || err != nil {
			r.unusable = append(r.unusable, fmt.Sprintf("%s: %v", m.Path, err))
			r.unusablePaths = append(r.unusablePaths, m.Path)
			continue
		}
		for _, o := range r.offers {
			if o.Pool != l.Pool {
				return nil, fault.Newf(fault.ErrInvalid, "%s and %s belong to different pools (%v and %v)", o.Path, m.Path, o.Pool, l.Pool)
			}
			if o.Serial == l.Serial {
				return nil, fault.Newf(fault.ErrInvalid, "device %s is given twice, as %s and as %s; leave the copy out", l.Name, o.Path, m.Path)
			}
		}
		r.offers = append(r.offers, o)
	}
	if len(r.offers) == 0 {
		return nil, fault.Newf(label.ErrNone, "no device of a pool was found%s", r.unusableReasons())
	}
	return r, nil
}

// findCheckpoint finds the roll and the last checkpoint, and checks that this build can read that.
func (r *Roster) findCheckpoint() error {
	// A device that was removed may share its ID with a later one.
	slices.SortStableFunc(r.offers, func(a, b labelled) int { return int(a.ring.Mark.Sequence - b.ring.Mark.Sequence) })
	if err := r.findRoll(); err != nil {
		return err
	}
	for _, o := range r.offers {
		if _, out := r.roll.Absence(o.Serial); out {
			continue
		}
		// Falling back to the record before the last would misread the pool.
		if o.ring.Unreadable != nil && o.ring.Mark.Sequence > r.last.Sequence {
			return fmt.Errorf("%s: cannot read the checkpoint records: %w", o.Path, o.ring.Unreadable)
		}
	}
	if r.last.Sequence == 0 {
		return fault.Newf(wire.ErrDamaged, "%s has a label but no checkpoint: the pool was never finished, or both ends of its devices are damaged%s",
			r.offers[0].Path, r.unusableReasons())
	}
	for _, feature := range r.last.Features {
		if !feature.Known() {
			return fault.Newf(fault.ErrInvalid, "the pool uses the feature %q, which this dedupvol lacks; upgrade dedupvol", feature)
		}
	}
	return nil
}

// unusableReasons returns, for the end of an error message, why some offers could not be used.
func (r *Roster) unusableReasons() string {
	if len(r.unusable) == 0 {
		return ""
	}
	return " (" + strings.Join(r.unusable, "; ") + ")"
}

// match finds the device that the manifest lists as l, and says what is wrong
// with it. A truncated or stale one is returned with its error.
func (r *Roster) match(l label.Label) (labelled, error) {
	missing := labelled{Member: Member{Label: l}}
	i := slices.IndexFunc(r.offers, func(o labelled) bool { return o.Serial == l.Serial })
	if i < 0 {
		return missing, fault.Newf(fault.ErrNotFound, "device %s is missing%s", l.Name, r.unusableReasons())
	}
	o := r.offers[i]
	o.Label = l
	size, err := o.Device.Size()
	switch {
	case err != nil:
		return missing, fmt.Errorf("device %s: %w", l.Name, err)
	case size >= l.SizeBytes && r.isStale(o):
		return o, fault.Newf(fault.ErrInvalid, "device %s at %s is %w: it stops at checkpoint %d, and the pool is at %d",
			l.Name, o.Path, errStale, o.ring.Last.Sequence, r.last.Sequence)
	case size < l.SizeBytes:
		err = fault.Newf(fault.ErrInvalid, "device %s at %s is truncated: it lacks %v of its %v", l.Name, o.Path, fault.Size(l.SizeBytes-size), fault.Size(l.SizeBytes))
		if r.isStale(o) {
			return missing, err
		}
		return o, err
	}
	return o, nil
}

// Blame explains why the manifest cannot be read. If a device that holds it is missing
// or stale, the error names that device. Otherwise it wraps cause.
func (r *Roster) Blame(cause error) error {
	var faults error
	for _, l := range r.last.Holders {
		_, err := r.match(l)
		faults = errors.Join(faults, err)
	}
	if faults != nil {
		return fmt.Errorf("%w; the pool's manifest is there, so nothing can be read without it: put it back, or give every device with `dedupvol pool import`", faults)
	}
	return fmt.Errorf("cannot read the manifest%s: %w", r.unusableReasons(), cause)
}

// First returns the label of one of the devices.
func (r *Roster) First() label.Label { return r.offers[0].Label }

// Last returns the record of the last checkpoint.
func (r *Roster) Last() label.Record { return r.last }

// MayLackRecord reports whether a checkpoint was begun after the last. Its record may
// then be on a device that is missing.
func (r *Roster) MayLackRecord() bool {
	return slices.ContainsFunc(r.offers, func(o labelled) bool { return o.ring.Mark.Sequence > r.last.Sequence })
}

// Attach makes every offered device readable, so that the manifest can be found.
func (r *Roster) Attach(m *media.Set) {
	for _, o := range r.offers {
		m.Attach(o.ID, o.Name, o.Device)
	}
}
