package control

import (
	"context"
	"errors"
	"fmt"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
	"dedupvol/internal/store/crypt"
)

// The operations on an encrypted pool's keys.
const (
	ListKeys  Op[None, []pool.KeySlot] = "key list"
	RemoveKey Op[Slot, RemovedKey]     = "key remove"

	// These two get their secret in a frame of its own, since requests are logged.
	addKey Op[None, pool.KeySlot] = "key add"
	unlock Op[None, None]         = "pool unlock"
)

// The operations for commands that keep a record in the pool directory, and have no key.
const (
	SealText  Op[Text, Text] = "seal"
	Pseudonym Op[Text, Text] = "pseudonym"
)

// Text is some bytes.
type Text struct{ Bytes []byte }

// Slot names a key slot.
type Slot struct {
	Slot crypt.SlotNumber `json:"slot"`
}

// RemovedKey is a slot that was removed.
type RemovedKey struct {
	Slot
	// StillOn names the missing devices, which keep the slot until they come back.
	StillOn []string `json:"still_on"`
}

// ErrServerLocked is the answer of a server that waits for its pool's key.
var ErrServerLocked = fault.Newf(fault.ErrLocked, "the server waits for the pool's key: run `dedupvol pool unlock`")

// AddKey makes a secret open the pool too.
func (c *Client) AddKey(ctx context.Context, secret crypt.Secret) (pool.KeySlot, error) {
	return addKey.stream(ctx, c, None{}, streams{upload: passSecret(secret)})
}

// Unlock gives a server that is locked the pool's key, and returns once the pool is open.
func (c *Client) Unlock(ctx context.Context, secret crypt.Secret) error {
	_, err := unlock.stream(ctx, c, None{}, streams{upload: passSecret(secret)})
	return err
}

func passSecret(secret crypt.Secret) func(*wire) error {
	return func(w *wire) error {
		if w.send(frame{kind: frameData, payload: secret.Reveal()}) != nil || w.send(frame{kind: frameEnd}) != nil {
			return errHungUp
		}
		return nil
	}
}

func (c *call) receiveSecret() (crypt.Secret, error) {
	f, err := c.wire.receive()
	if err != nil || f.kind != frameData {
		return crypt.Secret{}, fmt.Errorf("no key came: %w", context.Canceled)
	}
	secret, err := crypt.NewSecret(f.payload)
	clear(f.payload)
	_, endErr := c.wire.receive()
	return secret, errors.Join(err, endErr)
}

func (s *Service) registerKeys() {
	handle(s, ListKeys, 0, func(*call, None) ([]pool.KeySlot, error) { return s.pool.KeySlots() })
	handle(s, addKey, logged|uploads, func(c *call, _ None) (pool.KeySlot, error) {
		secret, err := c.receiveSecret()
		if err != nil {
			return pool.KeySlot{}, err
		}
		return s.pool.AddKey(secret)
	})
	handle(s, RemoveKey, logged, func(_ *call, slot Slot) (RemovedKey, error) {
		removed, err := RemovedKey{slot, []string{}}, s.pool.RemoveKey(slot.Slot)
		for _, d := range s.pool.Devices() {
			if d.State == "missing" {
				removed.StillOn = append(removed.StillOn, d.Name)
			}
		}
		return removed, err
	})
	handle(s, unlock, uploads, func(c *call, _ None) (None, error) { // another command was quicker
		_, err := c.receiveSecret()
		return None{}, err
	})
	handle(s, SealText, 0, func(_ *call, t Text) (Text, error) { return Text{s.lock.Seal(t.Bytes)}, nil })
	handle(s, Pseudonym, 0, func(_ *call, t Text) (Text, error) { return Text{[]byte(s.lock.Pseudonym(string(t.Bytes)))}, nil })
}

// NewLockedService returns the service of a server that has no pool open yet. It says where it
// is, passes each secret that it is given to try, and refuses all else with ErrServerLocked.
func NewLockedService(host Host, try func(crypt.Secret) error) *Service {
	s := &Service{host: host, handlers: map[string]handler{}}
	s.host.Endpoint.Encrypted, s.host.Endpoint.Locked = true, true
	handle(s, Locate, 0, func(*call, None) (Endpoint, error) { return s.host.Endpoint, nil })
	handle(s, unlock, uploads, func(c *call, _ None) (None, error) {
		secret, err := c.receiveSecret()
		if err == nil {
			err = try(secret)
		}
		if err != nil {
			host.Logger.Warn("the pool stays locked", "user", callerOf(c.conn), "error", err)
		} else {
			host.Logger.Info("unlocked", "user", callerOf(c.conn))
		}
		return None{}, err
	})
	return s
}
