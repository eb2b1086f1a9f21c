package main

import (
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
	"dedupvol/internal/store/crypt"
)

// weakKeyBytes is the length below which a key gets a warning.
const weakKeyBytes = 12

func keyCommand() *command {
	return &command{
		name: "key", summary: "Add, list and remove the keys of an encrypted pool",
		about: fmt.Sprintf("A pool has up to %d keys, each a passphrase or a file, and any one opens it. ", crypt.MaxSlots) +
			"To change a key, add the new one and remove the old. While a server runs, these commands need none of the present keys.",
		examples: []string{"dedupvol key add", "dedupvol key list"},
		children: []*command{{
			name: "add", summary: "Let another passphrase or key file open the pool",
			examples: []string{"dedupvol key add", "dedupvol key add --key-file old.key --new-key-file new.key"},
			flags:    []cli.Flag{textFlag("new-key-file", "add the key in `FILE`, and not a passphrase that is typed")},
			run:      addKey,
		}, {
			name: "list", summary: "List the key slots",
			examples: []string{"dedupvol key list"},
			run:      func(in *invocation) error { return perform(in, control.ListKeys, control.None{}, printKeys) },
		}, {
			name: "remove", args: "SLOT", summary: "Wipe a key from every device",
			about: "The last key cannot be removed. A device that is missing loses the key when it comes back. " +
				"The data is not encrypted anew, so the key still opens copies of the devices that were made before, and through those the pool: " +
				"if it has fallen into other hands, replicate to a new pool.",
			examples: []string{"dedupvol key remove 1"},
			run:      removeKey,
		}},
	}
}

func addKey(in *invocation) error {
	// A wrong key or a plain pool shows before a new passphrase is typed, and other commands do not wait for the typing.
	if !in.flags.IsSet("new-key-file") {
		if _, err := call(in, control.ListKeys, control.None{}); err != nil {
			return err
		}
		if err := in.client.Release(); err != nil {
			return err
		}
	}
	secret, err := in.newKey()
	if err != nil {
		return err
	}
	slot, err := in.client.AddKey(in.ctx, secret)
	if err != nil {
		return err
	}
	in.warnIfWeak(secret)
	return emit(in, slot, func(w io.Writer, s pool.KeySlot) { fmt.Fprintln(w, "added the key in slot", s.Slot) })
}

func (in *invocation) newKey() (crypt.Secret, error) {
	if in.flags.IsSet("new-key-file") {
		return in.readKeyFile(in.flags.String("new-key-file"))
	}
	return in.askNewPassphrase(usagef("give the new key with --new-key-file FILE, or run this on a terminal to type a passphrase"))
}

func (in *invocation) warnIfWeak(secret crypt.Secret) {
	if len(secret.Reveal()) < weakKeyBytes {
		in.notef("warning: a key of under %d bytes can be guessed by whoever has the devices", weakKeyBytes)
	}
}

// firstKey returns the key of the pool that `pool create` makes, and gives it to the client. It
// is zero without --encrypt.
func (in *invocation) firstKey() (secret crypt.Secret, err error) {
	switch key := in.client.Options.Key; {
	case !in.flags.Bool("encrypt") && key.Required:
		return secret, usagef("a key was given, but not --encrypt: add that, or for a plain pool leave the key out and unset $%s", keyFileVariable)
	case !in.flags.Bool("encrypt"):
		return secret, nil
	case key.Required:
		secret, err = key.Secret()
	default:
		secret, err = in.askNewPassphrase(usagef("--encrypt needs a key: give --key-file FILE or --key-command COMMAND, or run this on a terminal to type a passphrase"))
	}
	if err == nil {
		in.warnIfWeak(secret)
		in.client.Options.Key = pool.KeyOf(secret)
	}
	return secret, err
}

func printKeys(w io.Writer, slots []pool.KeySlot) {
	row(w, "SLOT", "ADDED", "EACH TRY TAKES")
	for _, s := range slots {
		row(w, fmt.Sprint(s.Slot), timeText(s.Added), fmt.Sprintf("Argon2id over %s, %s", bytesText(s.MemoryBytes), count(int64(s.Passes), "time")))
	}
}

func removeKey(in *invocation) error {
	number, err := strconv.ParseUint(in.args[0], 10, 32)
	if err != nil {
		return usagef("%q is not the number of a slot: `dedupvol key list` shows them", in.args[0])
	}
	if err := in.confirm("Remove the key in slot %d, so that only the other keys open the pool?", number); err != nil {
		return err
	}
	removed, err := call(in, control.RemoveKey, control.Slot{Slot: crypt.SlotNumber(number)})
	if err != nil {
		return err
	}
	if len(removed.StillOn) > 0 {
		in.notef("warning: the key stays on what is missing (%s), until that is back in the pool", strings.Join(removed.StillOn, ", "))
	}
	return emit(in, removed, func(w io.Writer, r control.RemovedKey) { fmt.Fprintln(w, "removed the key in slot", r.Slot.Slot) })
}
