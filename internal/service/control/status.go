package control

import (
	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
)

// The operations that describe the pool and its server.
const (
	Locate Op[None, Endpoint]    = "locate"
	Status Op[None, pool.Status] = "status"
)

// Endpoint says where the pool is served. Without a server it is zero.
type Endpoint struct {
	PID    int
	Socket string
	TLS    bool // the socket demands it
}

func (s *Service) registerStatus() {
	p := s.pool
	handle(s, Locate, 0, func(*call, None) (Endpoint, error) { return s.host.Endpoint, nil })
	handle(s, Status, 0, func(c *call, _ None) (pool.Status, error) {
		err := s.refresh(c)
		status := p.Status()
		status.Warnings = append(status.Warnings, pooldir.HostWarnings(status.Devices)...)
		return status, err
	})
}
