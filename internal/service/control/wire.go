package control

// One connection carries one call, as frames:
//
//	0      1            9           13
//	| kind | number u64 | length u32 | payload |    little-endian
//
//	client: request, [data..., end]
//	server: accepted, [progress | item | data | zeroes]..., reply
//
// The server does nothing before it has sent accepted, so a call that ends
// sooner can safely be made again. A client cancels by closing its sending
// side, and still gets a reply.

import (
	"bufio"
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"sync"
)

const (
	protocolVersion = 1
	headerBytes     = 13
	maxPayloadBytes = 256 << 20 // a listing of about a million snapshots
)

type frameKind byte

const (
	frameRequest  frameKind = iota + 1 // number: protocolVersion; payload: request
	frameAccepted                      // number: protocolVersion
	frameProgress                      // number: bytes done; payload: the total
	frameItem                          // payload: one result of a stream
	frameData                          // number: offset; payload: the bytes there
	frameZeroes                        // number: offset; payload: the length
	frameEnd                           // number: the size of what was sent
	frameReply                         // payload: reply
)

// frame's payload is JSON, except in frameData.
type frame struct {
	kind    frameKind
	number  int64
	payload []byte
}

// document is a value that travels as JSON. Op gives callers its type. The code below Op is
// not generic, because it would be compiled again for each operation in each package that imports this one.
type document any

// query is an operation's name and its request.
type query struct {
	op      string
	request document
}

type request struct {
	Op   string
	Body json.RawMessage
}

// reply may hold both: a migration that met damage has a status and an error.
type reply struct {
	Body  json.RawMessage
	Error *remoteError
}

// wire may be written by many goroutines, and read by one.
type wire struct {
	conn    io.ReadWriter // for passing descriptors
	in      *bufio.Reader
	payload []byte

	mu  sync.Mutex
	out *bufio.Writer
}

func newWire(conn io.ReadWriter) *wire {
	return &wire{conn: conn, in: bufio.NewReaderSize(conn, 64<<10), out: bufio.NewWriterSize(conn, 64<<10)}
}

// receive returns a frame whose payload is good until the next call.
func (w *wire) receive() (frame, error) {
	var header [headerBytes]byte
	if _, err := io.ReadFull(w.in, header[:]); err != nil {
		return frame{}, err
	}
	length := binary.LittleEndian.Uint32(header[9:])
	if length > maxPayloadBytes {
		return frame{}, fmt.Errorf("a control message claims %d bytes", length)
	}
	w.payload = slices.Grow(w.payload[:0], int(length))[:length]
	_, err := io.ReadFull(w.in, w.payload)
	return frame{frameKind(header[0]), int64(binary.LittleEndian.Uint64(header[1:])), w.payload}, err
}

// send writes a frame. Those that come in streams wait for a full buffer or for
// a frame of another kind.
func (w *wire) send(f frame) error {
	header := [headerBytes]byte{byte(f.kind)}
	binary.LittleEndian.PutUint64(header[1:], uint64(f.number))
	binary.LittleEndian.PutUint32(header[9:], uint32(len(f.payload)))
	w.mu.Lock()
	defer w.mu.Unlock()
	_, _ = w.out.Write(header[:]) // the writer keeps its first error
	_, err := w.out.Write(f.payload)
	if f.kind == frameItem || f.kind == frameData || f.kind == frameZeroes {
		return err
	}
	return w.out.Flush()
}

func sendJSON(w *wire, kind frameKind, number int64, value document) error {
	payload, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return w.send(frame{kind, number, payload})
}

// cancelOnHangUp waits until a client that has nothing more to send cancels its call, or is gone.
func (w *wire) cancelOnHangUp(cancel context.CancelFunc) {
	_, _ = w.receive()
	cancel()
}
