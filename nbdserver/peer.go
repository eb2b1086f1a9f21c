package nbdserver

import (
	"crypto/x509"
	"net"
	"time"

	"golang.org/x/sys/unix"
)

// PeerBackend is a backend that wants to know who is asking. The server calls
// OpenFor in place of Open.
type PeerBackend interface {
	OpenFor(peer Peer, name string) (Export, error)
}

// PeerLister is a backend whose list depends on who is asking. The server calls
// ListFor in place of List.
type PeerLister interface {
	ListFor(peer Peer) ([]string, error)
}

// ChangeGuard is an export that may refuse changes which it has offered.
type ChangeGuard interface {
	// AllowChange is asked before each write, trim and zeroing, and must not wait
	// long. Its error is the request's.
	AllowChange() error
}

// Observer is an export that is told of its own requests, whenever
// [Options.Observe] is.
type Observer interface {
	Observe(command Command, bytes int64, elapsed time.Duration, err error)
}

// Resumer is an export that knows whether its client connects again after a
// restart, and repeats what was not answered. See [Server.Shutdown].
type Resumer interface {
	// ClientResumes is asked once for each connection.
	ClientResumes() bool
}

// Peer is the client's end of one connection. Its methods may be called from any
// goroutine, also after the connection has ended.
type Peer struct {
	conn        *connection
	certificate *x509.Certificate
}

// Addrs returns the server's and the client's address.
func (p Peer) Addrs() (local, remote net.Addr) {
	return p.conn.socket.LocalAddr(), p.conn.socket.RemoteAddr()
}

// Certificate returns the client's verified TLS certificate, or nil.
func (p Peer) Certificate() *x509.Certificate { return p.certificate }

// Process returns the process and the user that connected to a Unix socket. The
// process id is 0 if it lies outside the server's PID namespace.
func (p Peer) Process() (pid, uid int, ok bool) {
	if _, local := p.conn.socket.Conn.(*net.UnixConn); !local || p.conn.socket.raw == nil {
		return 0, 0, false
	}
	// A connection that is closed has no process.
	_ = p.conn.socket.raw.Control(func(fd uintptr) {
		if credentials, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
			pid, uid, ok = int(credentials.Pid), int(credentials.Uid), true
		}
	})
	return pid, uid, ok
}

// Leaving reports whether the connection is ending. Its last requests may still
// be under way.
func (p Peer) Leaving() bool {
	_, hungUp := p.conn.socket.peek()
	return hungUp || p.conn.ending.Load()
}

// Dismiss ends the connection once the requests under way are answered.
func (p Peer) Dismiss() {
	p.conn.socket.stopReading() // first, or a throttled request would take the hurry for its turn
	p.conn.socket.hurried.Store(true)
}

// Done is closed when the connection has ended and its export is closed.
func (p Peer) Done() <-chan struct{} { return p.conn.done }

// openExport opens an export for this connection's client, during negotiation.
func (c *connection) openExport(name string) (Export, error) {
	if aware, ok := c.server.backend.(PeerBackend); ok {
		return aware.OpenFor(Peer{conn: c, certificate: c.certificate}, name)
	}
	return c.server.backend.Open(name)
}

// listExports returns the names that this connection's client may see.
func (c *connection) listExports() ([]string, error) {
	if aware, ok := c.server.backend.(PeerLister); ok {
		return aware.ListFor(Peer{conn: c, certificate: c.certificate})
	}
	return c.server.backend.List()
}
