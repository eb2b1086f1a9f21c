package main

import (
	"errors"
	"fmt"
	"io"
	"time"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
)

func poolUnlockCommand() *command {
	return &command{
		name: "unlock", summary: "Give its key to a server that was started without one",
		about: "A server of an encrypted pool that has no key and no terminal waits for this command. " +
			"Its clients wait too, and attached devices pause as they do during any restart.",
		examples: []string{"dedupvol pool unlock", "dedupvol pool unlock --key-command 'pass show dedupvol'"},
		run:      unlockPool,
	}
}

// unlocked is the result of `pool unlock`.
type unlocked struct {
	WasLocked bool `json:"was_locked"`
}

func unlockPool(in *invocation) error {
	server, err := in.locateServer()
	switch {
	case errors.Is(err, control.ErrNotServed):
		return fmt.Errorf("%w, so there is nothing to unlock: start `dedupvol serve`, or give the key to the command that needs it", err)
	case err != nil:
		return err
	case !server.Encrypted:
		return fault.Newf(pool.ErrNotEncrypted, "the pool is not encrypted, so there is nothing to unlock")
	case server.Locked:
		secret, err := in.client.Options.Key.Secret()
		if err == nil {
			err = deviceServer(in.client.Dir).client().Unlock(in.ctx, secret)
		}
		if err != nil {
			return err
		}
	}
	return emit(in, unlocked{server.Locked}, func(w io.Writer, u unlocked) {
		if u.WasLocked {
			fmt.Fprintln(w, "unlocked the pool")
		} else {
			fmt.Fprintln(w, "the pool is unlocked already")
		}
	})
}

// awaitUnlock returns once the server, if there is one, no longer waits for its key.
func (in *invocation) awaitUnlock() error {
	const interval = 200 * time.Millisecond
	for told := false; ; told = true {
		if server, _ := in.locateServer(); !server.Locked { // the next call reports a server that is gone
			return in.ctx.Err()
		}
		if !told {
			in.notef("waiting for `dedupvol pool unlock`")
		}
		time.Sleep(interval)
	}
}
