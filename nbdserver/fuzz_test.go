package nbdserver

import (
	"bytes"
	"net"
	"runtime"
	"slices"
	"testing"
	"time"

	"dedupvol/internal/nbd"
)

// script is a connection that plays its input and records the output.
type script struct {
	net.Conn
	input  *bytes.Reader
	output []byte
}

const maxRecordedBytes = 1 << 20

func (s *script) Read(p []byte) (int, error) { return s.input.Read(p) }

func (s *script) Write(p []byte) (int, error) {
	if len(s.output) > maxRecordedBytes {
		return 0, net.ErrClosed
	}
	s.output = append(s.output, p...)
	return len(p), nil
}

func (*script) Close() error                { return nil }
func (*script) SetDeadline(time.Time) error { return nil }
func (*script) RemoteAddr() net.Addr        { return &net.UnixAddr{} }

// play serves one connection to its end. The export panics on a range outside it.
func play(t *testing.T, input []byte) (output []byte) {
	export := newFeatured(100_000)
	export.put(noise(1, 10_000), 20_000)
	export.mapped, export.bitmaps = []Extent{{20_000, 10_000}}, map[string][]Extent{"mon": {{0, 512}}}
	exports := &backend{exports: map[string]Export{"": export, "a": export}}
	server, conn := New(exports, Options{BufferBytes: 1 << 20}), &script{input: bytes.NewReader(input)}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	server.admit(conn, nil).serve(nil)
	runtime.ReadMemStats(&after)
	// The export allocates its size for each WRITE_ZEROES.
	if allocated := after.TotalAlloc - before.TotalAlloc; allocated > uint64(8*maxRecordedBytes+len(input)*len(export.data)/nbd.RequestBytes) {
		t.Fatalf("%d bytes of input made it allocate %d", len(input), allocated)
	}
	equal(t, "closes", export.closes.Load(), exports.opens.Load())
	equal(t, "connections left", server.Stats().Connections, 0)
	equal(t, "workers left", server.budget.busy, 0)
	return conn.output
}

var clientFlags = []byte{0, 0, 0, 3}

func FuzzNegotiation(f *testing.F) {
	f.Add(slices.Concat(clientFlags, encodeOption(nbd.OptionList, nil), encodeOption(nbd.OptionInfo, infoData("a", 1, 3)), encodeOption(nbd.OptionAbort, nil)))
	f.Add(slices.Concat(clientFlags, encodeOption(nbd.OptionListMetaContext, metaData("", "qemu:")), encodeOption(nbd.OptionExportName, []byte("a"))))
	f.Add(slices.Concat(clientFlags, encodeOption(nbd.OptionStartTLS, nil), optionHeader(nbd.OptionGo, 1<<31)))
	f.Add(opening(true))
	f.Fuzz(func(t *testing.T, input []byte) { play(t, input) })
}

// FuzzOption frames its data correctly, so every option must be answered.
func FuzzOption(f *testing.F) {
	f.Add(uint8(nbd.OptionGo), infoData("a", 1, 3))
	f.Add(uint8(nbd.OptionSetMetaContext), metaData("", allocationContext, bitmapContext+"mon"))
	f.Add(uint8(nbd.OptionListMetaContext), metaData("a", "base:"))
	f.Fuzz(func(t *testing.T, kind uint8, data []byte) {
		o := nbd.Option(kind)
		output := play(t, slices.Concat(clientFlags, encodeOption(nbd.OptionStructuredReply, nil), encodeOption(o, data)))
		if o == nbd.OptionExportName {
			return
		}
		c := &client{Conn: &script{input: bytes.NewReader(output[18+20:])}, t: t}
		for answer := c.optionAnswer(o); answer.kind != nbd.ReplyAck; answer = c.optionAnswer(o) {
			if answer.kind >= 1<<31 {
				equal(t, "a valid message", validString(answer.data), true)
				break
			}
		}
		c.expectClosed()
	})
}

func opening(structured bool) []byte {
	if !structured {
		return slices.Concat(clientFlags, encodeOption(nbd.OptionGo, infoData("")))
	}
	return slices.Concat(clientFlags, encodeOption(nbd.OptionStructuredReply, nil),
		encodeOption(nbd.OptionSetMetaContext, metaData("", allocationContext, bitmapContext+"mon")), encodeOption(nbd.OptionGo, infoData("")))
}

func FuzzRequestStream(f *testing.F) {
	f.Add(true, slices.Concat(encodeRequest(request{command: CommandWrite, length: 3}), []byte("abc"), encodeRequest(request{length: 50_000})))
	f.Add(false, slices.Concat(encodeRequest(request{command: CommandFlush}), encodeRequest(request{command: CommandWrite, length: 1 << 25})))
	f.Fuzz(func(t *testing.T, structured bool, input []byte) { play(t, append(opening(structured), input...)) })
}

// FuzzRequest frames a request correctly, so it and the next must be answered.
func FuzzRequest(f *testing.F) {
	for command := range uint8(9) {
		f.Add(command%2 == 1, command, uint16(0), int64(19_000), uint32(40_000))
		f.Add(command%2 == 0, command, uint16(nbd.FlagFUA), int64(-1), uint32(2))
	}
	f.Fuzz(func(t *testing.T, structured bool, kind uint8, flags uint16, off int64, length uint32) {
		command, c := Command(kind), &client{t: t, structured: structured, pending: map[uint64]*reply{}}
		if command == commandDisconnect {
			return
		}
		var payload []byte
		if command == CommandWrite {
			length %= 200_000
			payload = make([]byte, length)
		}
		output := play(t, slices.Concat(opening(structured),
			c.prepare(command, nbd.CommandFlags(flags), off, int64(length)), payload, c.prepare(CommandRead, 0, 0, 512)))
		c.Conn = &script{input: bytes.NewReader(output[len(play(t, opening(structured))):])}
		c.receive()
		c.receive()
		c.expectClosed()
	})
}
