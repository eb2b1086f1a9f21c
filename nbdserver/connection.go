package nbdserver

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"dedupvol/internal/nbd"
)

var (
	errHandshakeTimeout = errors.New("the client fell silent while negotiating, or did not set up TLS in time")
	errTLSHandshake     = errors.New("the TLS handshake failed")
)

// connection is one client, from greeting to the closing of its export. One
// goroutine, the reader, runs serve; workers borrowed from the budget help it.
type connection struct {
	server     *Server
	socket     *socket
	arrival    arrival
	negotiated atomic.Bool // the client has chosen an export
	ending     atomic.Bool // no more requests will be read
	dropOnce   sync.Once
	done       chan struct{}

	awaitsEveryReply atomic.Bool // a request without a reply would hang the client
	refusing         atomic.Bool // new requests get ESHUTDOWN

	// Negotiation sets these, and they do not change afterwards.
	stream      net.Conn          // the socket, or TLS over it
	certificate *x509.Certificate // the client's, if it was verified
	disk        *disk
	structured  bool
	contexts    []string // the selected meta contexts; the index is the id

	sender  *sender
	account account
}

func newConnection(s *Server, conn net.Conn) *connection {
	c := &connection{server: s, socket: newSocket(conn, s.options.StallTimeout), done: make(chan struct{})}
	c.stream = c.socket
	c.sender = newSender(c.write)
	return c
}

func (c *connection) serve(tlsConfig *tls.Config) {
	if err := negotiate(c, tlsConfig); err == nil {
		c.transmit()
	} else {
		c.end(err)
	}
	// The client need not wait for the sync.
	c.socket.hurried.Store(true)
	_ = c.stream.Close()
	c.server.forget(c, c.closeDisk())
}

// transmit serves requests until the client leaves and all are answered.
func (c *connection) transmit() {
	if err := c.server.budget.open(&c.account); err != nil {
		c.drop(fmt.Errorf("map payload buffers: %w", err))
		return
	}
	c.awaitsEveryReply.Store(!c.structured && !c.disk.clientResumes)
	r := newReader(c)
	c.end(r.run())
	r.flush()
	c.server.budget.close(&c.account)
}

// end notes that no more requests will be read. It logs the reason, unless the client just left.
func (c *connection) end(err error) {
	c.ending.Store(true)
	if errors.Is(err, errProtocol) || errors.Is(err, errStalled) || errors.Is(err, errTLSHandshake) {
		c.report(err)
	}
}

// drop cuts the client off, for a reason worth reporting unless it is nil.
func (c *connection) drop(reason error) {
	c.ending.Store(true)
	if reason != nil {
		c.report(reason)
	}
	_ = c.socket.Close() // a second close is harmless
}

func (c *connection) report(reason error) {
	c.dropOnce.Do(func() {
		c.server.dropped.Add(1)
		c.server.warn("dropped an NBD client", slog.Any("client", c.socket.RemoteAddr()), slog.Any("error", reason))
	})
}

// write puts the sender's replies on the socket. If the client has hung up, the reader goes on
// to the end of its input, so that writes sent before a DISC are still carried out.
func (c *connection) write(buffers *net.Buffers) (err error) {
	if secure, ok := c.stream.(*tls.Conn); ok {
		_, err = buffers.WriteTo(secure)
	} else {
		_, err = c.socket.writeBuffers(buffers)
	}
	if err != nil {
		c.socket.hurried.Store(true) // a client that is gone is not throttled, so that its export closes soon
	}
	if errors.Is(err, errStalled) {
		c.drop(fmt.Errorf("%w: it reads no replies", err))
	}
	return err
}

// closeDisk syncs what the client changed and closes the export, if one is open.
func (c *connection) closeDisk() (err error) {
	d := c.disk
	if d == nil {
		return nil
	}
	c.disk = nil
	if d.changed {
		err = d.export.Sync()
	}
	if closer, ok := d.export.(io.Closer); ok {
		err = errors.Join(err, closer.Close())
	}
	if err != nil {
		c.server.options.Logger.Error("cannot sync and close an export", "export", d.name, "error", err)
		return fmt.Errorf("sync and close export %q: %w", d.name, err)
	}
	return nil
}

// observe records the outcome of a job whose reply is ready.
func (c *connection) observe(j *job, err error) {
	if hook := c.server.options.Observe; hook != nil {
		elapsed := time.Since(j.started)
		hook(j.command, j.length, elapsed, err)
		if c.disk.observer != nil {
			c.disk.observer.Observe(j.command, j.length, elapsed, err)
		}
	}
	if err != nil && j.code(err) != nbd.CodeNotSupported && !errors.Is(err, errShuttingDown) {
		c.server.warn("an NBD request failed", slog.String("export", c.disk.name), slog.String("command", j.command.String()),
			slog.Uint64("offset", uint64(j.offset)), slog.Int64("length", j.length), slog.Any("error", err))
	}
}

// appendOutcome appends the reply that ends a job without data.
func (c *connection) appendOutcome(b []byte, j *job, err error) []byte {
	c.observe(j, err)
	switch {
	case !c.structured || j.command != CommandRead && j.command != CommandBlockStatus:
		return appendSimpleReply(b, j.cookie, j.code(err))
	case err != nil:
		return appendErrorChunk(b, j.cookie, j.code(err))
	default:
		return appendChunk(b, j.cookie, nbd.ChunkNone, 0, true)
	}
}

// appendReadHeader appends what precedes the data of a read answered in one piece.
func (c *connection) appendReadHeader(b []byte, r request) []byte {
	if c.structured {
		return appendDataChunk(b, r.cookie, r.offset, int(r.length), true)
	}
	return appendSimpleReply(b, r.cookie, nbd.CodeOK)
}

// mayFragment reports whether the reply to a read may come in several chunks.
func (c *connection) mayFragment(r request) bool { return c.structured && !r.has(nbd.FlagDF) }
