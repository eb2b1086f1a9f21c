package server

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
)

// A note tells the next run of the server about this one's clients. It is not
// synced, since clients on this host do not outlive the machine.

// readNote returns the zero value for a note that is missing or torn.
func readNote[T any](path string) (value T) {
	var read T
	if text, err := os.ReadFile(path); err == nil && json.Unmarshal(text, &read) == nil {
		return read
	}
	return value
}

// writeNote replaces a note atomically, or removes it if it would be empty.
func writeNote[T any](path string, value T, empty bool) error {
	if empty {
		if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	text, err := json.Marshal(value)
	if err != nil {
		return err
	}
	os.Remove(path + ".tmp") // a crash may have left one, and of another user
	if err := os.WriteFile(path+".tmp", text, 0o600); err != nil {
		return err
	}
	return os.Rename(path+".tmp", path)
}
