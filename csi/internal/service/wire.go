package service

// One connection to the control socket carries one call, as frames:
//
//	0      1            9           13
//	| kind | number u64 | length u32 | payload |    little-endian
//
// The client sends a request. The server says that it has accepted it, and later replies.

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
)

const (
	protocolVersion = 1
	headerBytes     = 13
	maxPayloadBytes = 256 << 20

	frameRequest  = 1
	frameAccepted = 2
	frameReply    = 8

	socketName = "control.sock"
	// unknownOperation begins the answer of a server to an operation that it lacks.
	unknownOperation = "the server does not know"
)

// Code is the kind of a failure, as `dedupvol --json` reports it.
type Code string

// The codes that the driver tells apart.
const (
	Exists    Code = "exists"
	NotFound  Code = "not_found"
	InUse     Code = "in_use"
	Held      Code = "held"
	NoSpace   Code = "no_space"
	ReadOnly  Code = "read_only"
	Locked    Code = "locked"
	Damaged   Code = "damaged"
	Failed    Code = "failed"
	Invalid   Code = "invalid"
	NotServed Code = "not_served" // also if the server went away during the call, which may then have taken effect
	TooOld    Code = "too_old"    // the server never sends this one
)

// Error is a call that the server refused, or did not answer.
type Error struct {
	Code    Code
	Message string
}

func (e *Error) Error() string { return e.Message }

// CodeOf returns the code of an Error, and "" for anything else.
func CodeOf(err error) Code {
	if failure, ok := errors.AsType[*Error](err); ok {
		return failure.Code
	}
	return ""
}

type none struct{}

// call runs one operation. If ctx ends first, the operation may still take effect.
func call[R, Q any](ctx context.Context, c Client, operation string, query Q) (result R, err error) {
	request, err := json.Marshal(struct {
		Op   string
		Body Q
	}{operation, query})
	if err != nil {
		return result, err
	}
	payload, err := c.exchange(ctx, request)
	if err != nil {
		return result, err
	}
	var reply struct {
		Body  R
		Error *Error
	}
	switch err := json.Unmarshal(payload, &reply); {
	case err != nil:
		return result, fmt.Errorf("reading the server's reply to %q: %w", operation, err)
	case reply.Error == nil:
		return reply.Body, nil
	case strings.HasPrefix(reply.Error.Message, unknownOperation):
		return result, &Error{TooOld, fmt.Sprintf("the node's dedupvol server lacks %q: upgrade dedupvol there, and restart it", operation)}
	}
	return result, reply.Error
}

// exchange sends a request, and returns the payload of its reply.
func (c Client) exchange(ctx context.Context, request []byte) ([]byte, error) {
	conn, err := c.dial(ctx)
	if err == nil {
		defer conn.Close()
		defer context.AfterFunc(ctx, func() { conn.Close() })()
		header := binary.LittleEndian.AppendUint64([]byte{frameRequest}, protocolVersion)
		_, err = conn.Write(append(binary.LittleEndian.AppendUint32(header, uint32(len(request))), request...))
	}
	for err == nil {
		var f frame
		switch f, err = readFrame(conn); {
		case err != nil:
		case f.kind == frameAccepted && f.number != protocolVersion:
			return nil, &Error{TooOld, fmt.Sprintf("the node's dedupvol server speaks version %d of the control protocol, and the driver %d", f.number, protocolVersion)}
		case f.kind == frameReply:
			return f.payload, nil
		}
	}
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return nil, &Error{NotServed, fmt.Sprintf("no dedupvol server answers for the pool in %s (%v): see `systemctl status dedupvol` on the node", c.Dir, err)}
}

// dial goes through the open directory, so that a path of any length fits a socket's address.
func (c Client) dial(ctx context.Context) (net.Conn, error) {
	dir, err := os.Open(c.Dir)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	conn, err := new(net.Dialer).DialContext(ctx, "unix", fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), socketName))
	if failure, ok := errors.AsType[*net.OpError](err); ok {
		err = fmt.Errorf("%s: %w", socketName, failure.Err) // the address means nothing to a reader
	}
	return conn, err
}

type frame struct {
	kind    byte
	number  uint64
	payload []byte
}

func readFrame(r io.Reader) (frame, error) {
	var header [headerBytes]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return frame{}, err
	}
	length := binary.LittleEndian.Uint32(header[9:])
	if length > maxPayloadBytes {
		return frame{}, fmt.Errorf("a message claims %d bytes", length)
	}
	f := frame{header[0], binary.LittleEndian.Uint64(header[1:]), make([]byte, length)}
	_, err := io.ReadFull(r, f.payload)
	return f, err
}
