package nbdserver

import (
	"errors"
	"io"
	"net"
	"syscall"
	"testing"
	"time"

	"dedupvol/internal/nbd"
)

// client speaks raw NBD, and fails the test on any malformed reply.
type client struct {
	net.Conn
	t          testing.TB
	structured bool
	cookie     uint64
	pending    map[uint64]*reply
}

type descriptor struct {
	length uint32
	status extentStatus
}

type reply struct {
	request
	code    nbd.ErrorCode
	data    []byte
	covered int64
	chunks  int
	holes   []Extent
	status  map[uint32][]descriptor
}

type optionAnswer struct {
	kind nbd.OptionReply
	data string
}

func dial(t testing.TB, network, address string) *client {
	conn, err := net.Dial(network, address)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	return &client{Conn: conn, t: t, pending: map[uint64]*reply{}}
}

func (f *fixture) dial() *client { return dial(f.t, "unix", f.path) }

// connect opens the default export.
func (f *fixture) connect(structured bool, contexts ...string) *client {
	return f.dial().greet(3).enter(structured, contexts...)
}

func (c *client) greet(flags uint32) *client {
	equal(c.t, "greeting", string(c.take(18)), "NBDMAGICIHAVEOPT\x00\x03")
	c.put(wire.AppendUint32(nil, flags))
	return c
}

func (c *client) enter(structured bool, contexts ...string) *client {
	if c.structured = structured; structured {
		c.expect(nbd.OptionStructuredReply, nil, nbd.ReplyAck)
	}
	if len(contexts) > 0 {
		equal(c.t, "contexts selected", len(c.expect(nbd.OptionSetMetaContext, metaData("", contexts...), nbd.ReplyAck)), len(contexts))
	}
	c.expect(nbd.OptionGo, infoData(""), nbd.ReplyAck)
	return c
}

func (c *client) put(p []byte) {
	_, err := c.Write(p)
	must(c.t, err)
}

func (c *client) take(n int) []byte {
	p := make([]byte, n)
	c.fill(p)
	return p
}

func (c *client) fill(p []byte) {
	_, err := io.ReadFull(c, p)
	must(c.t, err)
}

func (c *client) expectClosed() {
	c.t.Helper()
	if n, err := c.Read(make([]byte, 1)); !errors.Is(err, io.EOF) && !errors.Is(err, syscall.ECONNRESET) {
		c.t.Fatalf("want a closed connection, got %d bytes and %v", n, err)
	}
}

func appendText(b []byte, s string) []byte { return append(wire.AppendUint32(b, uint32(len(s))), s...) }

func infoData(name string, types ...uint16) []byte {
	b := wire.AppendUint16(appendText(nil, name), uint16(len(types)))
	for _, kind := range types {
		b = wire.AppendUint16(b, kind)
	}
	return b
}

func metaData(name string, queries ...string) []byte {
	b := wire.AppendUint32(appendText(nil, name), uint32(len(queries)))
	for _, query := range queries {
		b = appendText(b, query)
	}
	return b
}

func optionHeader(o nbd.Option, length uint32) []byte {
	return wire.AppendUint32(wire.AppendUint32([]byte("IHAVEOPT"), uint32(o)), length)
}

func encodeOption(o nbd.Option, data []byte) []byte {
	return append(optionHeader(o, uint32(len(data))), data...)
}

func (c *client) optionAnswer(o nbd.Option) optionAnswer {
	header := c.take(20)
	equal(c.t, "option reply magic", wire.Uint64(header), 0x3e889045565a9)
	equal(c.t, "echoed option", nbd.Option(wire.Uint32(header[8:])), o)
	return optionAnswer{nbd.OptionReply(wire.Uint32(header[12:])), string(c.take(int(wire.Uint32(header[16:]))))}
}

// expect sends an option, checks its final reply, and returns the data of those before.
func (c *client) expect(o nbd.Option, data []byte, final nbd.OptionReply) (before []string) {
	c.t.Helper()
	c.put(encodeOption(o, data))
	for {
		answer := c.optionAnswer(o)
		if answer.kind == nbd.ReplyAck || answer.kind >= 1<<31 {
			equal(c.t, "final reply ("+answer.data+")", answer.kind, final)
			return before
		}
		before = append(before, answer.data)
	}
}

func encodeRequest(r request) []byte {
	b := wire.AppendUint16(wire.AppendUint16(wire.AppendUint32(nil, 0x25609513), uint16(r.flags)), uint16(r.command))
	return wire.AppendUint32(wire.AppendUint64(wire.AppendUint64(b, r.cookie), uint64(r.offset)), uint32(r.length))
}

// prepare registers a request and returns its header.
func (c *client) prepare(command Command, flags nbd.CommandFlags, off, length int64) []byte {
	c.cookie++
	r := request{flags, command, c.cookie, off, length}
	c.pending[c.cookie] = &reply{request: r, status: map[uint32][]descriptor{}}
	return encodeRequest(r)
}

func (c *client) send(command Command, flags nbd.CommandFlags, off, length int64) {
	c.put(c.prepare(command, flags, off, length))
}

func (c *client) sendWrite(flags nbd.CommandFlags, off int64, data []byte) {
	c.send(CommandWrite, flags, off, int64(len(data)))
	if len(data) > 0 {
		c.put(data)
	}
}

func (c *client) do(command Command, flags nbd.CommandFlags, off, length int64) *reply {
	if command == CommandWrite {
		c.sendWrite(flags, off, make([]byte, length))
	} else {
		c.send(command, flags, off, length)
	}
	return c.receive()
}

func (c *client) store(off int64, data []byte) {
	c.sendWrite(0, off, data)
	equal(c.t, "write error", c.receive().code, nbd.CodeOK)
}

func (c *client) load(off int64, length int) []byte {
	r := c.do(CommandRead, 0, off, int64(length))
	equal(c.t, "read error", r.code, nbd.CodeOK)
	return r.data
}

// receive returns the next reply to be completed.
func (c *client) receive() *reply {
	for {
		header := c.take(16)
		r := c.pending[wire.Uint64(header[8:])]
		if r == nil {
			c.t.Fatalf("a reply to no request: %x", header)
			return nil
		}
		if wire.Uint32(header) == 0x67446698 {
			equal(c.t, "simple reply to a structured read", c.structured && r.command == CommandRead, false)
			if r.code = nbd.ErrorCode(wire.Uint32(header[4:])); r.code == nbd.CodeOK && r.command == CommandRead {
				r.data, r.covered = c.take(int(r.length)), r.length
			}
		} else {
			equal(c.t, "chunk magic, as agreed", wire.Uint32(header) == 0x668e33ef && c.structured, true)
			c.takeChunk(r, nbd.ChunkType(wire.Uint16(header[6:])), int64(wire.Uint32(c.take(4))))
			if wire.Uint16(header[4:]) == 0 {
				continue
			}
		}
		if r.command == CommandRead && r.code == nbd.CodeOK {
			equal(c.t, "bytes covered", r.covered, r.length)
		}
		delete(c.pending, r.cookie)
		return r
	}
}

func (c *client) takeChunk(r *reply, kind nbd.ChunkType, length int64) {
	r.chunks++
	switch kind {
	case nbd.ChunkData, nbd.ChunkHole:
		if r.data == nil {
			r.data = make([]byte, r.length)
		}
		off, n := int64(wire.Uint64(c.take(8))), length-8
		equal(c.t, "chunk offset", off, r.offset+r.covered)
		if kind == nbd.ChunkHole {
			equal(c.t, "hole chunk length", length, 12)
			n = int64(wire.Uint32(c.take(4)))
			r.holes = append(r.holes, Extent{off, n})
		} else {
			c.fill(r.data[r.covered:][:n])
		}
		equal(c.t, "empty chunk", n == 0, false)
		r.covered += n
	case nbd.ChunkBlockStatus:
		payload := c.take(int(length))
		id := wire.Uint32(payload)
		for p := payload[4:]; len(p) > 0; p = p[8:] {
			r.status[id] = append(r.status[id], descriptor{wire.Uint32(p), extentStatus(wire.Uint32(p[4:]))})
		}
	case nbd.ChunkError:
		payload := c.take(int(length))
		equal(c.t, "error chunk length", length, 6+int64(wire.Uint16(payload[4:])))
		r.code = nbd.ErrorCode(wire.Uint32(payload))
	default:
		equal(c.t, "an empty final chunk", kind == nbd.ChunkNone && length == 0, true)
	}
}

// bothReplyKinds runs a test with simple and with structured replies.
func bothReplyKinds(t *testing.T, test func(t *testing.T, structured bool)) {
	t.Run("simple", func(t *testing.T) { test(t, false) })
	t.Run("structured", func(t *testing.T) { test(t, true) })
}
