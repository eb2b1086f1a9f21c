package service

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"path/filepath"
	"testing"
)

func encode(kind byte, number uint64, payload string) string {
	header := binary.LittleEndian.AppendUint64([]byte{kind}, number)
	return string(binary.LittleEndian.AppendUint32(header, uint32(len(payload)))) + payload
}

// serverThat returns a client of a server that reads one request, and then calls answer.
func serverThat(t *testing.T, answer func(net.Conn)) Client {
	c := Client{Dir: t.TempDir()}
	listener, err := net.Listen("unix", filepath.Join(c.Dir, socketName))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	go func() {
		if conn, err := listener.Accept(); err == nil {
			defer conn.Close()
			_, _ = readFrame(conn) // the client's result shows any failure
			answer(conn)
		}
	}()
	return c
}

// The driver's tests cover the real server. These are the answers that it does not give them.
func TestUnusualAnswers(t *testing.T) {
	const frameProgress = 3
	accepted := encode(frameAccepted, protocolVersion, "")
	for _, c := range []struct {
		answer string
		want   Code
	}{
		{accepted + encode(frameProgress, 1, "2") + encode(frameReply, 0, `{"Body": null, "Error": {"Code": "locked", "Message": "no key"}}`), Locked},
		{accepted + encode(frameReply, 0, `{"Body": null, "Error": {"Message": "the server does not know \"volume find\": restart it"}}`), TooOld},
		{encode(frameAccepted, protocolVersion+1, ""), TooOld},
		{"", NotServed},
		{accepted, NotServed},
		{accepted + encode(frameReply, 0, `{"Body": {}}`)[:headerBytes+3], NotServed},
		{accepted + "\x08\x00\x00\x00\x00\x00\x00\x00\x00\xff\xff\xff\xff", NotServed},
	} {
		client := serverThat(t, func(conn net.Conn) { _, _ = conn.Write([]byte(c.answer)) })
		if _, err := client.Find(t.Context(), "v"); CodeOf(err) != c.want {
			t.Errorf("the answer %q gives %v; want %s", c.answer, err, c.want)
		}
	}
}

func TestAFrozenServerIsGivenUp(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	client := serverThat(t, func(net.Conn) {
		cancel()
		<-t.Context().Done()
	})
	if _, err := client.Find(ctx, "v"); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
