package control

import (
	"fmt"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
)

// The operations that describe the pool and its server.
const (
	Locate Op[None, Endpoint]     = "locate"
	Status Op[None, StatusReport] = "status"
)

// Endpoint says where the pool is served. Without a server it has no PID and no socket.
type Endpoint struct {
	PID    int
	Socket string
	URI    string
	TLS    bool // the socket demands it
	// Encrypted describes the pool, and is set without a server too.
	Encrypted bool
	// Locked says that the server waits for the pool's key. StartsLocked stays set once it has
	// got that, since after a restart it would wait again.
	Locked, StartsLocked bool
}

// StatusReport is the pool's status, with what only its host and its server know.
type StatusReport struct {
	pool.Status
	Clients     []ClientInfo          `json:"clients"`
	Replication []pooldir.Replication `json:"replication"`
}

// NewStatusReport describes a pool. Without a server, clients is nil.
func NewStatusReport(p *pool.Pool, lock *pooldir.Lock, clients Clients) StatusReport {
	r := StatusReport{Status: p.Status(), Clients: []ClientInfo{}}
	if clients != nil {
		r.Clients = clients.List()
	}
	r.Warnings = append(r.Warnings, pooldir.HostWarnings(r.Devices)...)
	r.Warnings = append(r.Warnings, lock.TailWarnings()...)
	r.Warnings = append(r.Warnings, writerWarnings(r.Clients)...)
	var err error
	if r.Replication, err = lock.Replications(); err != nil {
		r.Warnings = append(r.Warnings, fmt.Sprintf("the record of replications cannot be read, until the next run replaces it: %v", err))
	}
	for _, run := range r.Replication {
		// A place that has never worked is most likely a typing error.
		if run.Failing && run.LastSuccess != nil {
			r.Warnings = append(r.Warnings, fmt.Sprintf("the last replication %s %q failed: run it again or, if that place is no longer used, "+
				"run `dedupvol replicate --forget --%[1]s PLACE`", run.Direction, run.Place))
		}
	}
	return r
}

func (s *Service) registerStatus() {
	handle(s, History, 0, func(*call, None) ([]pool.Command, error) { return s.pool.History(), nil })
	handle(s, Locate, 0, func(*call, None) (Endpoint, error) {
		at := s.host.Endpoint
		at.Encrypted = s.pool.Keys() != nil
		return at, nil
	})
	handle(s, Status, 0, func(c *call, _ None) (StatusReport, error) {
		err := s.pool.RefreshTotals(c.ctx)
		return NewStatusReport(s.pool, s.lock, s.host.Clients), err
	})
}
