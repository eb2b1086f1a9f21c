package control

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"dedupvol/internal/host/attach"
	"dedupvol/internal/pool"
)

// WatchDevice returns the state of an attached export once it differs from the
// one that the caller knows, and after WatchInterval anyway. A keeper from before
// an upgrade calls the server from after it, so this operation may only grow.
const WatchDevice Op[DeviceWatch, attach.State] = "device watch"

// ListClients returns the server's NBD clients, and without a server none.
const ListClients Op[None, []ClientInfo] = "client list"

// WatchInterval is the longest that WatchDevice waits.
const WatchInterval = 2 * time.Second

// ErrNotServed means that no server answers.
var ErrNotServed = errors.New("the pool is not being served")

// Clients is what a server knows of its NBD clients.
type Clients interface {
	// List returns one entry for each client of each export.
	List() []ClientInfo
	// Watch carries out WatchDevice.
	Watch(context.Context, DeviceWatch) (attach.State, error)
	// VolumesChanged is called when a volume has a new name, size or setting, or the access rules
	// have changed. It returns when the connections have been brought into line.
	VolumesChanged()
}

// ClientInfo describes one client's use of one export.
type ClientInfo struct {
	Export string `json:"export"`
	// Client is a kernel device, a process or a host, in words.
	Client      string `json:"client"`
	PID         int    `json:"pid,omitempty"`
	Connections int    `json:"connections"`
	Writes      bool   `json:"writes"`
	// Resumes is true for an attached device, and for a QEMU with reconnect-delay on its command line.
	Resumes bool      `json:"resumes"`
	Since   time.Time `json:"since"`
	// Names are those by which access rules can refer to the client. Exempt says that no rule binds it.
	Names  []pool.Client `json:"names"`
	Exempt bool          `json:"exempt"`
}

// DeviceWatch asks about the export of a kernel device.
type DeviceWatch struct {
	ID, Token string
	Known     attach.State
}

// writerWarnings names each volume that different clients write.
func writerWarnings(clients []ClientInfo) (warnings []string) {
	var exports []string
	writers := map[string][]string{}
	for _, c := range clients {
		if !c.Writes {
			continue
		}
		if writers[c.Export] = append(writers[c.Export], c.Client); len(writers[c.Export]) == 2 {
			exports = append(exports, c.Export)
		}
	}
	for _, export := range exports {
		warnings = append(warnings, fmt.Sprintf("different clients write %s: %s. That ruins any file system not made for clusters; "+
			"`dedupvol volume set %[1]s --exclusive` admits only the first", export, strings.Join(writers[export], " and ")))
	}
	return warnings
}

func (s *Service) registerClients() {
	handle(s, ListClients, 0, func(*call, None) ([]ClientInfo, error) {
		if s.host.Clients == nil {
			return nil, nil
		}
		return s.host.Clients.List(), nil
	})
	handle(s, WatchDevice, 0, func(c *call, w DeviceWatch) (attach.State, error) {
		if s.host.Clients == nil {
			return attach.State{}, ErrNotServed
		}
		return s.host.Clients.Watch(c.ctx, w)
	})
}

func (s *Service) volumesChanged() {
	if s.host.Clients != nil {
		s.host.Clients.VolumesChanged()
	}
}
