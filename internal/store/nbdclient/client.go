// Package nbdclient reads and writes an NBD export over one connection.
//
// Calls may run concurrently, are pipelined, and take any offset and length
// whatever block sizes the server demands. A client never reconnects.
package nbdclient

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"syscall"
	"time"

	"dedupvol/internal/nbd"
	"dedupvol/internal/store/awake"
)

const (
	handshakeTime = 15 * time.Second
	// maxEffectBytes bounds one trim or zeroing, so that it fits the time limit.
	maxEffectBytes = 256 << 20
)

// Client is a connection to an export. An error from the server wraps its
// syscall.Errno and leaves the connection usable; see Err for the others.
type Client struct {
	link       *link
	export     export
	quarantine time.Duration
	// blockMu is held alone to read, modify and write one of the server's
	// blocks, and shared by every other change.
	blockMu sync.RWMutex
}

// Dial connects to an nbd, nbds, nbd+unix or nbds+unix URI. The context covers
// only the connecting. The URI's parameters are socket, tls-certificates,
// tls-hostname, tls-type (x509), tls-verify-peer, x-timeout and x-quarantine; see
// Timeout and Quarantine.
func Dial(ctx context.Context, uri string) (*Client, error) { return DialOver(ctx, uri, nil) }

// DialOver is Dial over the caller's own transport, or over a socket if that is nil.
func DialOver(ctx context.Context, uri string, transport Connector) (*Client, error) {
	return dialWith(ctx, uri, transport, false)
}

func dialWith(ctx context.Context, uri string, transport Connector, withStatus bool) (*Client, error) {
	t, err := parseURI(uri)
	if err != nil {
		return nil, err
	}
	if transport == nil {
		transport = t.dialSocket
	}
	limit := min(t.timeout, handshakeTime)
	ctx, cancel := awake.WithTimeoutCause(ctx, limit,
		fmt.Errorf("no handshake within %v; the server may be hung, or busy with another client: %w", limit, syscall.ETIMEDOUT))
	defer cancel()
	c, err := t.connect(ctx, transport, withStatus)
	if err != nil {
		return nil, fmt.Errorf("connect to %s: %w", uri, err)
	}
	return c, nil
}

func (t target) connect(ctx context.Context, transport Connector, withStatus bool) (c *Client, err error) {
	var config *tls.Config
	if t.tls {
		if config, err = t.tlsConfig(); err != nil {
			return nil, err
		}
	}
	socket, err := transport(ctx, t.network, t.address)
	if err != nil {
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	disarm := context.AfterFunc(ctx, func() { _ = socket.Close() })
	stream, e, err := negotiate(socket, t.export, config, withStatus)
	if !disarm() {
		err = context.Cause(ctx)
	}
	if err != nil {
		_ = socket.Close()
		return nil, err
	}
	c = &Client{link: newLink(socket, stream, t.timeout), export: e, quarantine: t.quarantine}
	c.link.structured = e.structured
	go c.link.receive()
	return c, nil
}

// Size is the export's size when the connection was made.
func (c *Client) Size() int64 { return c.export.size }

// ReadOnly reports whether the server refuses changes.
func (c *Client) ReadOnly() bool { return c.export.has(nbd.ExportReadOnly) }

// CanFlush reports whether the server offers Flush.
func (c *Client) CanFlush() bool { return c.export.has(nbd.ExportFlush) }

// CanMultiConn reports whether the server invites further connections.
func (c *Client) CanMultiConn() bool { return c.export.has(nbd.ExportMultiConn) }

// Rotates reports whether the server says that the export is on a rotating disk.
func (c *Client) Rotates() bool { return c.export.has(nbd.ExportRotational) }

// Err is nil while the connection is usable, and afterwards says why it is not.
// Writes that no Flush had covered by then may be lost.
func (c *Client) Err() error { return c.link.failure() }

// Done is closed once the connection has ended and no request is pending.
func (c *Client) Done() <-chan struct{} { return c.link.ended }

// Timeout is the URI's x-timeout, after which an unanswered request ends the
// connection. Like Waiting, it counts only the time in which this process runs.
func (c *Client) Timeout() time.Duration { return c.link.timeout }

// Quarantine is the URI's x-quarantine: how long after the end of its connection a
// request may still be carried out. Waiting for that is up to the caller.
func (c *Client) Quarantine() time.Duration { return c.quarantine }

// AbandonedAChange reports, once Done is closed, whether a write, trim or zeroing was
// left without an answer.
func (c *Client) AbandonedAChange() bool {
	c.link.mu.Lock()
	defer c.link.mu.Unlock()
	return c.link.abandonedAChange
}

// Waiting is the age of the oldest request that has had no answer, or 0.
func (c *Client) Waiting() time.Duration {
	c.link.mu.Lock()
	defer c.link.mu.Unlock()
	return c.link.longestWait(true)
}

// WaitingExceptForTrims is Waiting for all other requests.
func (c *Client) WaitingExceptForTrims() time.Duration {
	c.link.mu.Lock()
	defer c.link.mu.Unlock()
	return c.link.longestWait(false)
}

// Abort drops the connection without sending DISC, which fails all calls at once.
func (c *Client) Abort() { c.link.lose(fs.ErrClosed) }

// Close disconnects without flushing. Calls that are running may fail.
func (c *Client) Close() error {
	c.link.close()
	return nil
}

// Flush makes durable every change that returned before the call.
func (c *Client) Flush() error {
	err := errors.ErrUnsupported
	if c.CanFlush() {
		err = <-c.link.start(request{command: nbd.CommandFlush})
	}
	if err != nil {
		return fmt.Errorf("flush: %w", err)
	}
	return nil
}

// ReadAt fills all of p or fails.
func (c *Client) ReadAt(p []byte, off int64) error {
	return c.perform("read", off, int64(len(p)), func(s span) error {
		if c.aligned(s) {
			return c.transfer(nbd.CommandRead, p, off)
		}
		blocks, start, err := c.readAround(s)
		if err == nil {
			copy(p, blocks[off-start:])
		}
		return err
	})
}

// WriteAt writes all of p or fails.
func (c *Client) WriteAt(p []byte, off int64) error {
	return c.change("write", off, int64(len(p)), func(s span) error { return c.write(p, s) })
}

// Trim lets the server drop a range, whose content is then undefined. It does
// nothing where that is not supported.
func (c *Client) Trim(off, length int64) error {
	return c.change("trim", off, length, func(s span) error {
		_, middle, _ := c.split(s)
		if err := c.affect(nbd.CommandTrim, nbd.ExportTrim, middle); !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
		return nil
	})
}

// WriteZeroes makes a range read as zeroes, by plain writes if it must.
func (c *Client) WriteZeroes(off, length int64) error {
	return c.change("zero", off, length, func(s span) error {
		head, middle, tail := c.split(s)
		err := c.affect(nbd.CommandWriteZeroes, nbd.ExportWriteZeroes, middle)
		if errors.Is(err, errors.ErrUnsupported) {
			err = c.writeLiteralZeroes(middle)
		}
		if err != nil {
			return err
		}
		if err := c.writeLiteralZeroes(head); err != nil {
			return err
		}
		return c.writeLiteralZeroes(tail)
	})
}

// perform checks a call's range, runs it, and names it in any error.
func (c *Client) perform(operation string, off, length int64, run func(span) error) error {
	err := c.Err()
	if off < 0 || length < 0 || length > c.export.size-off {
		err = fmt.Errorf("the range lies outside the export's %d bytes", c.export.size)
	}
	if err == nil && length > 0 {
		err = run(span{off, off + length})
	}
	if err != nil {
		return fmt.Errorf("%s %d bytes at offset %d: %w", operation, length, off, err)
	}
	return nil
}

func (c *Client) change(operation string, off, length int64, run func(span) error) error {
	if c.ReadOnly() {
		run = func(span) error { return fmt.Errorf("the export is read-only: %w", syscall.EPERM) }
	}
	return c.perform(operation, off, length, run)
}
