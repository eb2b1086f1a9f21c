package nbdclient

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"dedupvol/internal/nbd"
)

// script is a server that says the same whatever it is told.
type script struct {
	net.Conn
	says io.Reader
}

func (s script) Read(p []byte) (int, error)  { return s.says.Read(p) }
func (s script) Write(p []byte) (int, error) { return len(p), nil }
func (s script) Close() error                { return nil }

func reply(code syscall.Errno, id cookie, data string) []byte {
	p := binary.BigEndian.AppendUint32(nil, nbd.MagicSimpleReply)
	p = binary.BigEndian.AppendUint32(p, uint32(code))
	return append(binary.BigEndian.AppendUint64(p, uint64(id)), data...)
}

func goReply(kind nbd.OptionReply, data string) []byte {
	p := binary.BigEndian.AppendUint64(nil, nbd.MagicOptionReply)
	for _, field := range []uint32{uint32(nbd.OptionGo), uint32(kind), uint32(len(data))} {
		p = binary.BigEndian.AppendUint32(p, field)
	}
	return append(p, data...)
}

// The server here answers nothing until it has every request, and then answers
// the last first.
func TestCallsArePipelined(t *testing.T) {
	near, far := net.Pipe()
	defer far.Close()
	c := &Client{link: newLink(near, near, 30*time.Second), export: export{size: maxInFlight, minBlock: 1, maxPayload: 1}}
	go c.link.receive()
	got, want := make([]byte, maxInFlight), make([]byte, maxInFlight)
	var readers errgroup.Group
	for off := 0; off < len(got); off += 4 {
		readers.Go(func() error { return c.ReadAt(got[off:][:4], int64(off)) })
	}
	var answers []byte
	for i := range want {
		want[i] = byte(i)
		header := make([]byte, 28)
		_, err := io.ReadFull(far, header)
		expect(t, err, nil)
		answers = append(reply(0, cookie(binary.BigEndian.Uint64(header[8:])), string(header[23:24])), answers...)
	}
	_, err := far.Write(answers)
	expect(t, errors.Join(err, readers.Wait()), nil)
	if !bytes.Equal(got, want) {
		t.Errorf("read %v", got)
	}
}

// FuzzReplies checks that every request ends, and succeeds only if the server
// said so.
func FuzzReplies(f *testing.F) {
	f.Add(slices.Concat(reply(0, 3, ""), reply(0, 1, "data"), reply(0, 2, "")))
	f.Add(slices.Concat(reply(syscall.EIO, 1, ""), reply(999, 2, ""), reply(syscall.ESHUTDOWN, 3, "")))
	f.Add(slices.Concat(reply(0, 2, ""), reply(0, 2, "")))
	f.Add(reply(0, 1, "cut"))
	f.Add(reply(0, 9, ""))
	f.Fuzz(func(t *testing.T, says []byte) {
		server := script{says: bytes.NewReader(says)}
		l := newLink(server, server, time.Hour)
		read := make([]byte, 4)
		outcomes := []<-chan error{
			l.start(request{command: nbd.CommandRead, length: 4, data: read}),
			l.start(request{command: nbd.CommandWrite, length: 1, data: []byte{1}}),
			l.start(request{command: nbd.CommandFlush}),
		}
		l.receive()
		for i, data := range []string{string(read), "", ""} {
			if len(outcomes[i]) != 1 {
				t.Fatalf("request %d never ended", i+1)
			}
			if <-outcomes[i] == nil && !bytes.Contains(says, reply(0, cookie(i+1), data)) {
				t.Errorf("request %d succeeded without an answer", i+1)
			}
		}
		if l.failure() == nil || len(l.window) != 0 {
			t.Errorf("after the end: error %v, %d in flight", l.failure(), len(l.window))
		}
	})
}

// FuzzHandshake checks that an accepted export has limits which can be met.
func FuzzHandshake(f *testing.F) {
	greeting := []byte("NBDMAGICIHAVEOPT\x00\x03")
	const sizeAndFlags = "\x00\x00\x00\x00\x00\x10\x00\x01\x00\x05"
	size, ack := goReply(nbd.ReplyInfo, "\x00\x00"+sizeAndFlags), goReply(nbd.ReplyAck, "")
	for _, minimum := range []string{"\x00\x00\x02\x00", "\x00\x00\x00\x00", "\x00\x00\x03\x00", "\x80\x00\x00\x00"} {
		f.Add(slices.Concat(greeting, size, goReply(nbd.ReplyInfo, "\x00\x03"+minimum+"\x00\x00\x10\x00\xff\xff\xff\xff"), ack))
	}
	f.Add(slices.Concat(greeting, ack))
	f.Add(slices.Concat(greeting, goReply(nbd.ReplyUnsupported, ""), []byte(sizeAndFlags)))
	f.Add(slices.Concat(greeting, goReply(nbd.ReplyUnknown, "no")))
	f.Fuzz(func(t *testing.T, says []byte) {
		_, e, err := negotiate(script{says: bytes.NewReader(says)}, "name", nil, false)
		if err == nil && (e.size < 0 || e.size%e.minBlock != 0 || e.maxPayload < e.minBlock || e.maxPayload%e.minBlock != 0 || e.maxPayload > maxPayloadBytes) {
			t.Errorf("accepted %+v", e)
		}
	})
}
