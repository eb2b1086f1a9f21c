package pooldir

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"dedupvol/internal/store/statefile"
)

const bootName = "at-boot.json"

// BootEntry is a volume or snapshot that is attached at every boot.
type BootEntry struct {
	Export     string        `json:"export"`
	BlockBytes int64         `json:"block_bytes"`
	MaxPause   time.Duration `json:"max_pause_ns"`
}

// BootEntries returns what is attached at every boot.
func (d Dir) BootEntries() ([]BootEntry, error) {
	var entries []BootEntry
	text, err := statefile.Read(string(d), bootName)
	if err == nil {
		err = json.Unmarshal(text, &entries)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("reading %s: %w; delete it, and run `dedupvol attach --at-boot` again for each volume", d.file(bootName), err)
	}
	return entries, nil
}

// SetBootEntries replaces them atomically and durably.
func (l *Lock) SetBootEntries(entries []BootEntry) error {
	text, err := json.MarshalIndent(entries, "", "  ")
	if err == nil {
		err = l.replace(bootName, string(text)+"\n", statefile.Options{})
	}
	if err != nil {
		return fmt.Errorf("noting what to attach at boot: %w", err)
	}
	return nil
}
