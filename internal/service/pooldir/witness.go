package pooldir

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"sync/atomic"

	"dedupvol/internal/pool"
	"dedupvol/internal/store/statefile"
)

// The witness's files hold the pool's id, and then their value.
const (
	// witnessName holds the last roll: which devices the pool has gone on without.
	// It exists only once that has happened.
	witnessName = "roll"
	// supersededName holds a checkpoint that the pool has moved on from.
	supersededName = "superseded"
)

// witness records in the pool directory how far the pool has come, since a stale device
// cannot know that it is stale. An unreadable record counts as newer than any device.
type witness struct{ lock *Lock }

// read scans a record into values, and reports false if there is none for that pool.
func (w witness) read(name string, id pool.PoolID, format string, values ...any) (found bool, err error) {
	text, err := w.lock.files.Read(name)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	var of string
	if _, err := fmt.Sscanf(string(text), "%s "+format, append([]any{&of}, values...)...); err != nil || len(of) != len(id.String()) {
		return false, fmt.Errorf("%s is damaged", w.lock.file(name))
	}
	return of == id.String(), nil
}

func (w witness) readRoll(id pool.PoolID) (roll pool.RollID, err error) {
	if found, err := w.read(witnessName, id, "%d %x", &roll.Generation, &roll.Nonce); !found {
		return pool.RollID{}, err
	}
	return roll, nil
}

// checkReadable says why Recall would have every device refused.
func (w witness) checkReadable() error {
	if _, err := w.readRoll(pool.PoolID{}); err != nil {
		return fmt.Errorf("cannot tell whether the pool has been written to without these devices: %w; "+
			"make sure that no newer device is missing, and then run `dedupvol pool import --force PATH...`", err)
	}
	return nil
}

func (w witness) Recall(id pool.PoolID) pool.RollID {
	roll, err := w.readRoll(id)
	if err != nil {
		return pool.RollID{Generation: math.MaxUint64}
	}
	return roll
}

func (w witness) Remember(id pool.PoolID, roll pool.RollID) error {
	return w.lock.replace(witnessName, fmt.Sprintf("%v %d %x\n", id, roll.Generation, roll.Nonce), statefile.Options{})
}

func (w witness) Superseded(id pool.PoolID) (sequence uint64) {
	switch found, err := w.read(supersededName, id, "%d", &sequence); {
	case err != nil:
		return math.MaxUint64
	case !found:
		return 0
	}
	return sequence
}

// Supersede leaves the record empty if it cannot be written, which takes no space. The
// pool can then be used to make room, and no client resumes after its next start.
func (w witness) Supersede(id pool.PoolID, sequence uint64) error {
	err := w.lock.replace(supersededName, fmt.Sprintf("%v %d\n", id, sequence), statefile.Options{})
	if err == nil {
		return nil
	}
	f, openErr := w.lock.files.OpenRegular(supersededName, os.O_WRONLY|os.O_CREATE)
	if openErr != nil || errors.Join(f.Truncate(0), f.Sync(), f.Close(), w.lock.files.Sync()) != nil {
		return err
	}
	return nil
}

// forgetful is a witness that ignores the recorded roll, for `pool import --force`.
type forgetful struct {
	witness
	rewritten atomic.Bool // the roll's file is of the present devices by now
}

func (*forgetful) Recall(pool.PoolID) pool.RollID { return pool.RollID{} }

func (f *forgetful) Remember(id pool.PoolID, roll pool.RollID) error {
	err := f.witness.Remember(id, roll)
	if err == nil {
		f.rewritten.Store(true)
	}
	return err
}

// forget removes the record that was overruled, once the pool has opened.
func (f *forgetful) forget() error {
	if f.rewritten.Load() {
		return nil
	}
	if err := f.lock.files.Remove(witnessName); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
