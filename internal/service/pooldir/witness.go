package pooldir

import (
	"fmt"

	"dedupvol/internal/pool"
	"dedupvol/internal/store/statefile"
)

// witnessName is the file that names the pool and the last roll: which devices
// it has gone on without. It exists only once that has happened.
const witnessName = "roll"

type witness struct{ lock *Lock }

func (w witness) Recall(id pool.PoolID) (roll pool.RollID) {
	text, _ := w.lock.files.Read(witnessName) // without it, nothing is known
	var of string
	if _, err := fmt.Sscanf(string(text), "%s %d %x", &of, &roll.Generation, &roll.Nonce); err != nil || of != id.String() {
		return pool.RollID{}
	}
	return roll
}

func (w witness) Remember(id pool.PoolID, roll pool.RollID) error {
	return w.lock.replace(witnessName, fmt.Sprintf("%v %d %x\n", id, roll.Generation, roll.Nonce), statefile.Options{})
}

// forgetful is a witness whose memory the operator has overruled.
type forgetful struct{ witness }

func (forgetful) Recall(pool.PoolID) pool.RollID { return pool.RollID{} }

// supersededName is the file that names the pool and a checkpoint that it has moved on from.
const supersededName = "superseded"

func (w witness) Superseded(id pool.PoolID) (sequence uint64) {
	text, _ := w.lock.files.Read(supersededName) // without it, nothing is known
	var of string
	if _, err := fmt.Sscanf(string(text), "%s %d", &of, &sequence); err != nil || of != id.String() {
		return 0
	}
	return sequence
}

func (w witness) Supersede(id pool.PoolID, sequence uint64) error {
	return w.lock.replace(supersededName, fmt.Sprintf("%v %d\n", id, sequence), statefile.Options{})
}
