package server

import (
	"fmt"
	"log/slog"
	"maps"
	"time"

	"dedupvol/internal/service/pooldir"
)

// returnGrace is how long after a start an exclusive volume waits for its
// writer. QEMU tries to reconnect every 16 seconds at the slowest.
const returnGrace = 20 * time.Second

// holders remembers the writer of each exclusive volume across a restart, so
// that a second client cannot slip in before the first has reconnected.
type holders struct {
	note    pooldir.Note[map[string]client]
	logger  *slog.Logger
	started time.Time
	present map[string]client // by volume id
	absent  map[string]client // those of the last run that have not come back yet
	frozen  bool              // the file stays as it is
}

func loadHolders(lock *pooldir.Lock, logger *slog.Logger) (*holders, error) {
	note := pooldir.Note[map[string]client]{Lock: lock, Name: pooldir.WritersNote}
	absent, err := note.Read()
	return &holders{note: note, logger: logger, started: time.Now(), present: map[string]client{}, absent: absent}, err
}

// awaited returns the client that wrote a volume before the restart, while it may still come back.
func (h *holders) awaited(id string) (client, bool) {
	c, found := h.absent[id]
	return c, found && time.Since(h.started) < returnGrace && c.mayReturn()
}

// set makes a client the holder of a volume, unless that cannot be noted.
func (h *holders) set(id string, c client) error {
	if h.present[id] == c {
		return nil
	}
	present := maps.Clone(h.present)
	present[id] = c
	// A holder that comes back is in the note already, so a full disk does not keep it out.
	returning, awaited := h.awaited(id)
	if err := h.save(present); err != nil && (!awaited || returning != c) {
		return fmt.Errorf("noting who writes an exclusive volume: %w", err)
	}
	h.present = present
	delete(h.absent, id)
	return nil
}

func (h *holders) clear(id string) {
	_, present := h.present[id]
	if _, absent := h.absent[id]; present || absent {
		delete(h.present, id)
		delete(h.absent, id)
		if err := h.save(h.present); err != nil {
			h.logger.Warn("after a restart, an exclusive volume will wait for a writer that has left", "error", err)
		}
	}
}

// save notes the holders given, and those of other volumes that are still awaited.
func (h *holders) save(present map[string]client) error {
	if h.frozen {
		return nil
	}
	all := map[string]client{}
	for id := range h.absent {
		if c, awaited := h.awaited(id); awaited {
			all[id] = c
		}
	}
	maps.Copy(all, present)
	return h.note.Write(all, len(all) == 0)
}
