package crypt

import (
	"cmp"
	"crypto/cipher"
	"slices"
	"time"

	"golang.org/x/crypto/argon2"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/wire"
)

// MaxSlots bounds the time that a wrong key takes, since it is tried on every slot.
const MaxSlots = 16

const saltBytes = 16

// Cost is the work of Argon2id for one try of a secret.
type Cost struct {
	Passes, MemoryKiB uint32
	Lanes             uint8
}

// defaultCost is the second of RFC 9106's two recommendations. The first takes 2 GiB, which
// a small backup host does not have.
var defaultCost = Cost{Passes: 3, MemoryKiB: 64 << 10, Lanes: 4}

// bearable bounds what a slot can ask for, since it is read before anything can be
// authenticated. It admits both of the RFC's recommendations.
func (c Cost) bearable() bool {
	return c.Passes > 0 && c.Lanes > 0 && c.MemoryKiB >= 8*uint32(c.Lanes) && uint64(c.Passes)*uint64(c.MemoryKiB) <= 2<<20
}

// SlotNumber names a slot, from 1. The number of one that was removed is not used again.
type SlotNumber uint32

// Slot holds the master key, wrapped with a key that Argon2id makes of a secret.
type Slot struct {
	Number SlotNumber
	Added  time.Time
	Cost
	salt, wrapped string
	unknown       wire.Unknown
}

func (s *Slot) fields(f *wire.Fields) {
	wire.Int(f, 1, &s.Number)
	wire.Time(f, 2, &s.Added)
	wire.Int(f, 3, &s.Passes)
	wire.Int(f, 4, &s.MemoryKiB)
	wire.Int(f, 5, &s.Lanes)
	wire.Text(f, 6, &s.salt)
	wire.Text(f, 7, &s.wrapped)
	s.unknown.Keep(f)
}

// wrappingNonce can be fixed: each slot has a salt of its own, so its key wraps one text.
var wrappingNonce [nonceBytes]byte

func (s *Slot) wrapper(secret Secret) cipher.AEAD {
	return newGCM(argon2.IDKey(secret.Reveal(), []byte(s.salt), s.Passes, s.MemoryKiB, s.Lanes, keyBytes))
}

// PoolID is the pool that slots belong to.
type PoolID = [2]uint64

// NewSlot returns a slot that a secret opens. It takes a while, and Table.With gives it its number.
func (k *Keys) NewSlot(pool PoolID, secret Secret, now time.Time) Slot {
	var salt [saltBytes]byte
	k.tuning.draw(salt[:])
	s := Slot{Added: now.UTC(), Cost: cmp.Or(k.tuning.Cost, defaultCost), salt: string(salt[:])}
	s.wrapped = string(s.wrapper(secret).Seal(nil, wrappingNonce[:], k.master[:], KeySlot.At(pool[:]...)))
	return s
}

// Unlock returns the keys if the secret is the slot's, and else nil. It takes a while.
func (s Slot) Unlock(pool PoolID, secret Secret, t Tuning) *Keys {
	master, err := s.wrapper(secret).Open(nil, wrappingNonce[:], []byte(s.wrapped), KeySlot.At(pool[:]...))
	if err != nil {
		return nil
	}
	return keysOf((*[keyBytes]byte)(master), t)
}

// Table is a pool's slots. It is never changed: With and Without return its successor.
//
//	fields: 1 generation, 2 the last slot's number, 3 slots | signature
type Table struct {
	Generation uint64 // one more than that of the table before
	lastNumber SlotNumber
	Slots      []Slot
	unknown    wire.Unknown
}

func (t *Table) fields(f *wire.Fields) {
	wire.Int(f, 1, &t.Generation)
	wire.Int(f, 2, &t.lastNumber)
	wire.List(f, 3, &t.Slots, (*Slot).fields)
	t.unknown.Keep(f)
}

// With returns the table with one more slot, which comes last.
func (t Table) With(s Slot) (Table, error) {
	if len(t.Slots) >= MaxSlots {
		return t, fault.Newf(fault.ErrInvalid, "the pool has %d keys, which is the most: first remove one", MaxSlots)
	}
	s.Number = t.lastNumber + 1
	t.Generation, t.lastNumber, t.Slots = t.Generation+1, s.Number, append(slices.Clone(t.Slots), s)
	return t, nil
}

// Without returns the table without a slot, which must not be its only one.
func (t Table) Without(number SlotNumber) (Table, error) {
	rest := slices.DeleteFunc(slices.Clone(t.Slots), func(s Slot) bool { return s.Number == number })
	switch len(rest) {
	case len(t.Slots):
		return t, fault.Newf(fault.ErrNotFound, "no key slot %d; `dedupvol key list` shows them", number)
	case 0:
		return t, fault.Newf(fault.ErrInvalid, "slot %d holds the last key, without which nothing could be read again: first add another", number)
	}
	t.Generation, t.Slots = t.Generation+1, rest
	return t, nil
}

// Encode returns the table as it is stored, signed.
func (t Table) Encode(pool PoolID, k *Keys) []byte {
	var w wire.Writer
	w.Fields(t.fields)
	return k.Sign(w.Data, KeyTable.At(pool[:]...))
}

// DecodeTable reads what Encode returned. Only Keys.SignedTable can tell whether to trust it.
func DecodeTable(stored []byte) (t Table, err error) {
	r := wire.NewReader(stored)
	r.Fields(t.fields)
	r.Require(len(t.Slots) > 0 && len(t.Slots) <= MaxSlots)
	for _, s := range t.Slots {
		r.Require(s.bearable() && len(s.salt) >= saltBytes && len(s.wrapped) == keyBytes+tagBytes)
	}
	return t, r.Err()
}

// SignedTable reports whether Table.Encode returned these bytes for this pool.
func (k *Keys) SignedTable(pool PoolID, stored []byte) bool {
	return k.Signed(stored, KeyTable.At(pool[:]...))
}
