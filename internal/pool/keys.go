package pool

import (
	"context"
	"time"

	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/members"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/crypt"
)

// Key says how to unlock a pool.
type Key = members.Key

// KeyOf returns the Key that a secret is. For the zero secret it is none.
func KeyOf(secret crypt.Secret) Key {
	if secret.IsZero() {
		return Key{}
	}
	return Key{Required: true, Secret: func() (crypt.Secret, error) { return secret, nil }}
}

// Why a Key does not open a pool.
var (
	ErrNoKey        = members.ErrNoKey
	ErrWrongKey     = members.ErrWrongKey
	ErrNotEncrypted = members.ErrNotEncrypted
)

var errNoSlots = fault.Newf(ErrInvalid, "%w, so it has no keys: make one with `dedupvol pool create --encrypt`, and replicate the volumes to it", ErrNotEncrypted)

// KeySlot describes one of the keys that open a pool.
type KeySlot struct {
	Slot  crypt.SlotNumber `json:"slot"`
	Added time.Time        `json:"added"`
	// Passes, MemoryBytes and Lanes are what Argon2id spends on one try of a key.
	Passes      uint32 `json:"passes"`
	MemoryBytes int64  `json:"memory_bytes"`
	Lanes       uint8  `json:"lanes"`
}

func describeSlot(s crypt.Slot) KeySlot {
	return KeySlot{s.Number, s.Added, s.Passes, int64(s.MemoryKiB) << 10, s.Lanes}
}

// Keys returns the keys for sealing what is kept outside the devices, or nil if the pool is not encrypted.
func (p *Pool) Keys() *crypt.Keys { return p.stores.Blobs.Keys }

// KeySlots lists the slots, oldest first.
func (p *Pool) KeySlots() (slots []KeySlot, err error) {
	if p.Keys() == nil {
		return nil, errNoSlots
	}
	for _, s := range p.stores.Members.Layout().KeyTable.Slots {
		slots = append(slots, describeSlot(s))
	}
	return slots, nil
}

// AddKey makes a secret open the pool too. It refuses one that does so already, since
// removing one of its two slots would leave it working.
func (p *Pool) AddKey(secret crypt.Secret) (KeySlot, error) {
	if p.Keys() == nil {
		return KeySlot{}, errNoSlots
	}
	for _, s := range p.stores.Members.Layout().KeyTable.Slots {
		if s.Unlock(p.stores.PoolID, secret, p.stores.Options.Crypt) != nil {
			return KeySlot{}, fault.Newf(ErrExists, "that key is in slot %d already", s.Number)
		}
	}
	slot := p.Keys().NewSlot(p.stores.PoolID, secret, p.stores.Options.Clock.Now())
	table, err := p.changeKeys(func(t crypt.Table) (crypt.Table, error) { return t.With(slot) })
	if err != nil {
		return KeySlot{}, err
	}
	return describeSlot(table.Slots[len(table.Slots)-1]), nil
}

// RemoveKey wipes a slot from every device. One that is out loses it when it comes back.
func (p *Pool) RemoveKey(slot crypt.SlotNumber) error {
	if p.Keys() == nil {
		return errNoSlots
	}
	_, err := p.changeKeys(func(t crypt.Table) (crypt.Table, error) { return t.Without(slot) })
	return err
}

func (p *Pool) changeKeys(change func(crypt.Table) (crypt.Table, error)) (crypt.Table, error) {
	return run(context.Background(), p, jobs.Unlisted, nil, func(job *jobs.Job) (table crypt.Table, err error) {
		err = p.core.ChangeLayout(job, func(l *members.Layout) (err error) {
			l.KeyTable, err = change(l.KeyTable)
			table = l.KeyTable
			return err
		})
		return table, err
	})
}
