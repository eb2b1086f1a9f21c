package nbdserver

import (
	"cmp"
	"log/slog"
	"time"

	"dedupvol/internal/nbd"
)

// Defaults for the zero values in [Options].
const (
	DefaultMaxConnections   = 1024
	DefaultBufferBytes      = 64 << 20
	DefaultHandshakeTimeout = 10 * time.Second
	DefaultStallTimeout     = 30 * time.Second
)

// Options configures a [Server]. The zero value is ready for use.
type Options struct {
	// Logger gets failed requests and dropped clients. Nil discards them.
	Logger *slog.Logger
	// MaxConnections counts over all listeners. One more takes the place of the
	// oldest connection still negotiating, from the host or user that has the most
	// of those. If none has several, it is closed at once.
	MaxConnections int
	// MaxListenerConnections is the same limit for each listener alone, so that one
	// listener's clients cannot use up MaxConnections. Zero means MaxConnections.
	MaxListenerConnections int
	// BufferBytes bounds the payload buffers that connections share, idle ones
	// included. They lie outside the Go heap. Each connection also has up to
	// 80 KiB of its own on the heap.
	BufferBytes int64
	// HandshakeTimeout bounds the wait for each option during negotiation. On a
	// listener with TLS, all that comes before the end of the TLS handshake shares one.
	HandshakeTimeout time.Duration
	// StallTimeout drops a client that stops in the middle of a request, or
	// stops reading replies, for this long. An idle client is never dropped.
	StallTimeout time.Duration
	// Observe, if set, is called for every request but DISC, with the length
	// that it named, the time until its reply was ready, and its error.
	// It is called concurrently and must not block.
	Observe func(command Command, bytes int64, elapsed time.Duration, err error)
}

func (o Options) withDefaults() Options {
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	o.MaxConnections = cmp.Or(max(o.MaxConnections, 0), DefaultMaxConnections)
	o.MaxListenerConnections = cmp.Or(max(o.MaxListenerConnections, 0), o.MaxConnections)
	o.BufferBytes = cmp.Or(max(o.BufferBytes, 0), DefaultBufferBytes)
	o.HandshakeTimeout = cmp.Or(max(o.HandshakeTimeout, 0), DefaultHandshakeTimeout)
	o.StallTimeout = cmp.Or(max(o.StallTimeout, 0), DefaultStallTimeout)
	return o
}

// Stats describes a [Server] at one moment.
type Stats struct {
	Connections int    // open now, negotiating ones included
	Accepted    uint64 // connections ever admitted
	Refused     uint64 // connections closed at once, being over a limit on connections
	Dropped     uint64 // connections ended for a timeout, a failed TLS handshake, a breach of the protocol, or to make room
	BufferBytes int64  // shared payload buffers resident now, idle ones included
}

// Command is the kind of a request. Its value is the protocol's.
type Command uint16

// The commands that [Options.Observe] sees. A client can send other values too.
const (
	CommandRead        = Command(nbd.CommandRead)
	CommandWrite       = Command(nbd.CommandWrite)
	commandDisconnect  = Command(nbd.CommandDisconnect)
	CommandFlush       = Command(nbd.CommandFlush)
	CommandTrim        = Command(nbd.CommandTrim)
	CommandCache       = Command(nbd.CommandCache)
	CommandWriteZeroes = Command(nbd.CommandWriteZeroes)
	CommandBlockStatus = Command(nbd.CommandBlockStatus)
)

// String returns a lower-case name such as "write_zeroes", or "unknown".
func (c Command) String() string {
	names := [...]string{"read", "write", "disconnect", "flush", "trim", "cache", "write_zeroes", "block_status"}
	if int(c) < len(names) {
		return names[c]
	}
	return "unknown"
}
