package control

import (
	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
)

// The operations that describe the pool and its server.
const (
	Locate Op[None, Endpoint]     = "locate"
	Status Op[None, StatusReport] = "status"
)

// Endpoint says where the pool is served. Without a server it is zero.
type Endpoint struct {
	PID    int
	Socket string
	URI    string
	TLS    bool // the socket demands it
}

// StatusReport is the pool's status, with what only its host and its server know.
type StatusReport struct {
	pool.Status
	Clients []ClientInfo `json:"clients"`
}

// NewStatusReport describes a pool. Without a server, clients is nil.
func NewStatusReport(p *pool.Pool, lock *pooldir.Lock, clients Clients) StatusReport {
	r := StatusReport{p.Status(), []ClientInfo{}}
	if clients != nil {
		r.Clients = clients.List()
	}
	r.Warnings = append(r.Warnings, pooldir.HostWarnings(r.Devices)...)
	r.Warnings = append(r.Warnings, lock.TailWarnings()...)
	r.Warnings = append(r.Warnings, writerWarnings(r.Clients)...)
	return r
}

func (s *Service) registerStatus() {
	handle(s, Locate, 0, func(*call, None) (Endpoint, error) { return s.host.Endpoint, nil })
	handle(s, Status, 0, func(c *call, _ None) (StatusReport, error) {
		err := s.pool.RefreshTotals(c.ctx)
		return NewStatusReport(s.pool, s.lock, s.host.Clients), err
	})
}
