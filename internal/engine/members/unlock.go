package members

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/wire"
)

var (
	// ErrNoKey says that a pool is encrypted, and that no key was given.
	ErrNoKey = fault.Newf(fault.ErrLocked, "the pool is encrypted, and no key was given")
	// ErrWrongKey says that the key slots are sound, and that the key opens none.
	ErrWrongKey = fault.Newf(fault.ErrLocked, "wrong key: it opens none of the pool's key slots")
	// ErrNotEncrypted refuses a plain pool where an encrypted one is expected.
	ErrNotEncrypted = fault.Newf(fault.ErrInvalid, "the pool is not encrypted")

	errSlotsDamaged = fault.Newf(wire.ErrDamaged, "the pool's key slots are damaged on every device, so no key can open it")
)

// Key says how to unlock a pool.
type Key struct {
	// Secret, if set, is called once the pool turns out to be encrypted.
	Secret func() (crypt.Secret, error)
	// Required refuses a pool that is not encrypted, so that nobody can put one in its place.
	Required bool
}

// storedTable is a table of key slots as some device has it.
type storedTable struct {
	crypt.Table
	bytes []byte
}

// tablesOn returns the tables of the devices that wanted accepts, the newest first.
func (r *Roster) tablesOn(wanted func(labelled) bool) (tables []storedTable) {
	for _, o := range r.offers {
		for _, stored := range o.keyTables {
			if t, err := crypt.DecodeTable(stored); err == nil && wanted(o) {
				tables = append(tables, storedTable{t, stored})
			}
		}
	}
	slices.SortStableFunc(tables, func(a, b storedTable) int { return cmp.Compare(b.Generation, a.Generation) })
	return tables
}

// unlocking remembers which slots a secret opens, since each try takes a while.
type unlocking struct {
	pool   crypt.PoolID
	secret crypt.Secret
	tuning crypt.Tuning
	tried  map[crypt.Slot]*crypt.Keys
}

// open returns the keys that one of a table's slots gives, or nil.
func (u *unlocking) open(t storedTable) *crypt.Keys {
	for _, slot := range t.Slots {
		if _, tried := u.tried[slot]; !tried {
			u.tried[slot] = slot.Unlock(u.pool, u.secret, u.tuning)
		}
		if keys := u.tried[slot]; keys != nil {
			return keys
		}
	}
	return nil
}

// findKeys gets the master key from any slot on any device, and reads the label areas again,
// now checking their signatures. Only then can it be told whether that slot is still in force.
// For a plain pool it returns nil.
func (r *Roster) findKeys(key Key, tuning crypt.Tuning) (*unlocking, error) {
	switch encrypted := slices.ContainsFunc(r.offers, func(o labelled) bool { return o.Encrypted }); {
	case !encrypted && key.Required:
		return nil, ErrNotEncrypted
	case !encrypted:
		return nil, nil //nolint:nilnil // there is nothing to unlock
	}
	tables := r.tablesOn(func(labelled) bool { return true })
	if len(tables) == 0 {
		if i := slices.IndexFunc(r.offers, func(o labelled) bool { return o.keyFailure != nil }); i >= 0 {
			return nil, fmt.Errorf("%s: cannot read the key slots: %w", r.offers[i].Path, r.offers[i].keyFailure)
		}
		return nil, fmt.Errorf("%w%s", errSlotsDamaged, r.unusableReasons())
	}
	if key.Secret == nil {
		return nil, ErrNoKey
	}
	secret, err := key.Secret()
	if err != nil {
		return nil, err
	}
	u, refusal := &unlocking{r.First().Pool, secret, tuning, map[crypt.Slot]*crypt.Keys{}}, ErrWrongKey
	for _, t := range tables {
		if keys := u.open(t); keys != nil && keys.SignedTable(u.pool, t.bytes) {
			r.keys = keys
			return u, r.authenticate()
		} else if keys != nil {
			refusal = errSlotsDamaged
		}
	}
	return nil, refusal
}

// authenticate reads the records and rolls again, leaving out those that the keys did not sign.
func (r *Roster) authenticate() (err error) {
	for i := range r.offers {
		o := &r.offers[i]
		signed, readErr := readLabelled(o.UnlockedBy(r.keys), Offer{Path: o.Path, Device: o.Device}, o.areas)
		signed.keyTables = o.keyTables
		*o, err = signed, errors.Join(err, readErr)
	}
	return err
}

// findKeyTable finds the table that is in force, and checks that the secret opens it. That is the
// newest on a device that has missed no write: a stale one may have a key that has been removed
// since, or a change that a crash cut short.
func (r *Roster) findKeyTable(u *unlocking) error {
	tables := slices.Concat(r.tablesOn(func(o labelled) bool { return !r.isStale(o) }), r.tablesOn(r.isStale))
	inForce := tables[slices.IndexFunc(tables, func(t storedTable) bool { return r.keys.SignedTable(u.pool, t.bytes) })]
	if r.keyTable = inForce.Table; u.open(inForce) == nil {
		return ErrWrongKey
	}
	return nil
}

// Keys returns those of an encrypted pool that has been unlocked, and else nil.
func (r *Roster) Keys() *crypt.Keys { return r.keys }
