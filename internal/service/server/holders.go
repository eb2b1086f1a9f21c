package server

import (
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
	path    string
	logger  *slog.Logger
	started time.Time
	present map[string]client // by volume id
	absent  map[string]client // those of the last run that have not come back yet
	frozen  bool              // the file stays as it is
}

func loadHolders(dir pooldir.Dir, logger *slog.Logger) *holders {
	path := dir.WritersFile()
	return &holders{path: path, logger: logger, started: time.Now(), present: map[string]client{}, absent: readNote[map[string]client](path)}
}

// awaited returns the client that wrote a volume before the restart, while it may still come back.
func (h *holders) awaited(id string) (client, bool) {
	c, found := h.absent[id]
	return c, found && time.Since(h.started) < returnGrace && c.mayReturn()
}

func (h *holders) set(id string, c client) {
	if h.present[id] != c {
		h.present[id] = c
		delete(h.absent, id)
		h.save()
	}
}

func (h *holders) clear(id string) {
	_, present := h.present[id]
	if _, absent := h.absent[id]; present || absent {
		delete(h.present, id)
		delete(h.absent, id)
		h.save()
	}
}

func (h *holders) save() {
	if h.frozen {
		return
	}
	all := maps.Clone(h.present)
	for id := range h.absent {
		if c, awaited := h.awaited(id); awaited {
			all[id] = c
		}
	}
	if err := writeNote(h.path, all, len(all) == 0); err != nil {
		h.logger.Warn("cannot note who writes the exclusive volumes, so after a restart the first to write has them", "error", err)
	}
}
