package device

import (
	"bytes"
	"slices"
	"sync"

	"dedupvol/internal/store/nbdclient"
)

// headBytes is the first sector, which holds the label and cannot be torn.
const headBytes = 512

func readHead(client *nbdclient.Client) ([]byte, error) {
	head := make([]byte, min(headBytes, client.Size()))
	return head, client.ReadAt(head, 0)
}

// knownHeads lists each content that the export's first sector may have after its server
// has restarted. A new connection that shows any other content leads to another disk.
type knownHeads struct {
	mu       sync.Mutex
	versions [][]byte // the one last flushed, then one for each write since
	answered int      // the index of the newest whose write was answered
}

// write sends a write. If that touches the first sector, it records the sector's new content.
func (h *knownHeads) write(client *nbdclient.Client, p []byte, off int64) error {
	if off < 0 || off >= headBytes {
		return client.WriteAt(p, off)
	}
	head := make([]byte, headBytes)
	h.mu.Lock()
	if len(h.versions) > 0 {
		copy(head, h.versions[h.answered])
	}
	copy(head[off:], p)
	h.versions = append(h.versions, head)
	h.mu.Unlock()
	if err := client.WriteAt(p, off); err != nil {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.versions, h.answered = append(h.versions, head), len(h.versions)
	return nil
}

// settled returns the index of the version that a flush starting now makes durable.
func (h *knownHeads) settled() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.answered
}

// forgetBefore drops the versions that an answered flush has replaced. index comes from settled.
func (h *knownHeads) forgetBefore(index int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.versions, h.answered = slices.Delete(h.versions, 0, index), h.answered-index
}

func (h *knownHeads) include(head []byte) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.ContainsFunc(h.versions, func(known []byte) bool { return bytes.HasPrefix(known, head) })
}
