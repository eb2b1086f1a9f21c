package pooldir

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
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

// BootEntries returns what is attached at every boot, for a pool that is not encrypted.
func (d Dir) BootEntries() ([]BootEntry, error) {
	return d.decodeBootEntries(statefile.Read(string(d), bootName))
}

// BootEntries returns what is attached at every boot, for the pool that l has open.
func (l *Lock) BootEntries() ([]BootEntry, error) { return l.decodeBootEntries(l.readSealed(bootName)) }

// HasBootEntries reports whether anything was ever listed, which takes no key.
func (d Dir) HasBootEntries() bool {
	_, err := os.Lstat(d.file(bootName))
	return !errors.Is(err, fs.ErrNotExist)
}

func (d Dir) decodeBootEntries(text []byte, err error) (entries []BootEntry, _ error) {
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
		err = l.replace(bootName, string(l.Seal(append(text, '\n'))), statefile.Options{})
	}
	if err != nil {
		return fmt.Errorf("noting what to attach at boot: %w", err)
	}
	return nil
}
