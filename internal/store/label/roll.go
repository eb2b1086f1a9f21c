package label

import (
	"errors"
	"slices"

	"dedupvol/internal/store/device"
	"dedupvol/internal/store/media"
	"dedupvol/internal/store/wire"
)

const (
	proposedRollPage, confirmedRollPage = 6, 7

	// MaxAbsences is how many devices a Roll can list.
	MaxAbsences = 96
)

// RollID tells rolls apart. The zero value is that of a pool that never had one.
type RollID struct{ Generation, Nonce uint64 }

// Roll lists the devices that a pool has gone on without. It is written to all the other
// devices twice: first as proposed, and then as confirmed. No flush is answered without
// a device until both rounds are durable. So if any device has confirmed a roll, every
// device that the roll does not list has at least its proposal.
//
//	body  generation | nonce | count; per absence: serial, generation, nonce, age
type Roll struct {
	RollID
	Absences []Absence
}

// Absence is a device that is out.
type Absence struct {
	Serial uint64
	// Since is the roll that was in force when the device went out. If the device has
	// confirmed a later one, it has been used without the others.
	Since RollID
	// Age is the log's age at the last checkpoint that the device can have taken part
	// in.
	Age uint64
}

// Absence returns what the roll says of a device.
func (r Roll) Absence(serial uint64) (Absence, bool) {
	if i := slices.IndexFunc(r.Absences, func(a Absence) bool { return a.Serial == serial }); i >= 0 {
		return r.Absences[i], true
	}
	return Absence{}, false
}

// Within reports whether id is o, or is of an earlier generation and so may have led to
// o.
func (id RollID) Within(o RollID) bool { return id == o || id.Generation < o.Generation }

// WriteRoll writes a roll to both ends of l's device.
func (l Label) WriteRoll(m *media.Set, r Roll, confirmed bool) error {
	var w wire.Writer
	wire.Put(&w, r.Generation, r.Nonce, uint64(len(r.Absences)))
	for _, a := range r.Absences {
		wire.Put(&w, a.Serial, a.Since.Generation, a.Since.Nonce, a.Age)
	}
	if confirmed {
		return l.writePage(m, confirmedRollPage, w.Data)
	}
	return l.writePage(m, proposedRollPage, w.Data)
}

// ReadRolls returns the newest proposed and the newest confirmed roll on l's device.
func (l Label) ReadRolls(d device.Device) (proposed, confirmed Roll, err error) {
	proposed, proposedErr := l.readRoll(d, proposedRollPage)
	confirmed, err = l.readRoll(d, confirmedRollPage)
	if proposedErr == nil {
		err = nil // a roll is proposed before it is confirmed
	}
	return proposed, confirmed, err
}

// readRoll returns the newer of a page's two copies. It fails only if neither can be
// read.
func (l Label) readRoll(d device.Device, page int64) (newest Roll, failure error) {
	failures := 0
	for _, area := range areas(l.SizeBytes) {
		_, body, err := l.readSigned(d, area, page)
		if err != nil && !errors.Is(err, ErrNone) {
			if failures++; failures == 2 {
				failure = err
			}
		}
		r := wire.NewReader(body)
		roll := Roll{RollID: RollID{wire.Get[uint64](r), wire.Get[uint64](r)}}
		for range r.Count() {
			roll.Absences = append(roll.Absences, Absence{wire.Get[uint64](r), RollID{wire.Get[uint64](r), wire.Get[uint64](r)}, wire.Get[uint64](r)})
		}
		if r.Err() == nil && roll.Generation > newest.Generation {
			newest = roll
		}
	}
	return newest, failure
}
