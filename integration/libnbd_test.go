package integration

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"
)

// A client is one libnbd connection, for tests that choose each request.
// An error from the server is a syscall.Errno.
type client struct {
	t        *testing.T
	requests *os.File
	replies  *os.File
	reader   *bufio.Reader
}

func dial(t *testing.T, uri string) *client {
	t.Helper()
	// Debian's bindings are for Debian's Python, which need not be the first on PATH.
	python, requests, replies := converse(t, exec.Command("/usr/bin/python3", absolute(t, "testdata/client.py")))
	c := &client{t: t, requests: requests, replies: replies, reader: bufio.NewReader(replies)}
	if err := c.connect(uri); err != nil {
		t.Fatalf("connecting to %s: %v\n%s", uri, err, python.printed())
	}
	return c
}

func (p *pool) dial(export string) *client {
	p.t.Helper()
	return dial(p.t, p.uri(export))
}

func (c *client) call(line string, payload, reply []byte) error {
	if err := c.replies.SetReadDeadline(time.Now().Add(patience)); err != nil {
		return err
	}
	if _, err := c.requests.Write(append([]byte(line+"\n"), payload...)); err != nil {
		return err
	}
	var errno syscall.Errno
	if _, err := fmt.Fscanln(c.reader, &errno); err != nil {
		return fmt.Errorf("no reply to %q: %w", line, err)
	}
	if errno != 0 {
		return fmt.Errorf("%s: %w", line, errno)
	}
	_, err := io.ReadFull(c.reader, reply)
	return err
}

func request(command string, offset, length int64) string {
	return fmt.Sprintf("%s %d %d", command, offset, length)
}

func (c *client) connect(uri string) error { return c.call("connect "+uri, nil, nil) }
func (c *client) disconnect() error        { return c.call(request("disconnect", 0, 0), nil, nil) }
func (c *client) flush() error             { return c.call(request("flush", 0, 0), nil, nil) }

func (c *client) trim(offset, length int64) error {
	return c.call(request("trim", offset, length), nil, nil)
}

func (c *client) zero(offset, length int64) error {
	return c.call(request("zero", offset, length), nil, nil)
}

func (c *client) write(offset int64, data []byte) error {
	return c.call(request("write", offset, int64(len(data))), data, nil)
}

func (c *client) writeFUA(offset int64, data []byte) error {
	return c.call(request("write-fua", offset, int64(len(data))), data, nil)
}

func (c *client) read(offset, length int64) ([]byte, error) {
	data := make([]byte, length)
	return data, c.call(request("read", offset, length), nil, data)
}

func (c *client) wantData(offset int64, want []byte) {
	c.t.Helper()
	got, err := c.read(offset, int64(len(want)))
	must(c.t, err)
	wantBytes(c.t, fmt.Sprint("read at ", offset), got, want)
}

func wantErrno(t *testing.T, err error, want syscall.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}
