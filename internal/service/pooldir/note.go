package pooldir

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"

	"dedupvol/internal/store/statefile"
)

// The names of the server's notes.
const (
	WritersNote NoteName = "writers.json" // who writes the exclusive volumes
	PinsNote    NoteName = "pins.json"    // what each QEMU on this host has open
)

// NoteName is the name of a Note's file.
type NoteName string

// A Note tells the next run of the server about this one's clients. It is not
// synced, since clients on this host do not outlive the machine.
type Note[T any] struct {
	Lock *Lock
	Name NoteName
}

// Read returns the zero value for a note that is missing, or that a power cut left blank.
func (n Note[T]) Read() (value T, err error) {
	text, err := n.Lock.readSealed(string(n.Name))
	if err == nil && len(bytes.Trim(text, "\x00")) > 0 {
		err = json.Unmarshal(text, &value)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return value, fmt.Errorf("cannot tell which clients of the last server may resume, from %s: %w; stop those clients, and delete the file",
			n.Lock.file(string(n.Name)), err)
	}
	return value, nil
}

// Write replaces the note atomically, or removes it if it would be empty.
func (n Note[T]) Write(value T, empty bool) error {
	if empty {
		if err := n.Lock.files.Remove(string(n.Name)); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	text, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return n.Lock.replace(string(n.Name), string(n.Lock.Seal(text)), statefile.Options{Volatile: true})
}
