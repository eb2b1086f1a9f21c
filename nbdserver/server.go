package nbdserver

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
)

// Server serves one backend on any number of listeners.
type Server struct{ options Options }

// New returns a server that is not listening yet.
func New(backend Backend, options Options) *Server { return &Server{options.withDefaults()} }

// Serve accepts clients until Shutdown, when it returns nil, or until the
// listener fails. It closes the listener. With a tlsConfig, clients of this
// listener must upgrade with STARTTLS; with nil, they cannot.
func (s *Server) Serve(listener net.Listener, tlsConfig *tls.Config) error {
	return errors.ErrUnsupported
}

// Settle returns once every connection whose client has already hung up or sent
// DISC has ended and its export is closed. Call it before refusing something
// because an export is open. The only error is that of ctx.
func (s *Server) Settle(ctx context.Context) error { return errors.ErrUnsupported }

// Shutdown closes the listeners, answers the requests under way, syncs and
// closes the exports, and returns any failure to sync. When ctx ends it stops
// waiting for clients, but not for exports.
func (s *Server) Shutdown(ctx context.Context) error { return errors.ErrUnsupported }

// Stats returns the current counts.
func (s *Server) Stats() Stats { return Stats{} }
