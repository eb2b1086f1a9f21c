package hostpath

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/url"
	"os"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// maxSocketBytes is what fits in the kernel's socket address.
const maxSocketBytes = len(unix.RawSockaddrUnix{}.Path) - 1

// CheckSocket refuses a path that NBD clients could not connect to.
func CheckSocket(path string) error {
	if len(path) > maxSocketBytes {
		return fmt.Errorf("the socket path %s is too long (%d bytes; the limit is %d): choose a shorter one with --socket",
			path, len(path), maxSocketBytes)
	}
	return nil
}

// SocketURI names an export on a Unix socket.
func SocketURI(socket, export string, tls bool) string {
	scheme := "nbd"
	if tls {
		scheme = "nbds"
	}
	return scheme + "+unix:///" + strings.ReplaceAll(Escape(export), "%40", "@") + "?socket=" + Escape(socket)
}

// ParseSocketURI reads a URI like those of SocketURI. For any other word the socket is "".
func ParseSocketURI(word string) (socket, export string) {
	uri, err := url.Parse(word)
	if err != nil || uri.Scheme != "nbd+unix" && uri.Scheme != "nbds+unix" {
		return "", ""
	}
	parameters, _ := url.ParseQuery(strings.ReplaceAll(uri.RawQuery, "+", "%2B")) // here a plus sign is no space
	return parameters.Get("socket"), strings.TrimPrefix(uri.Path, "/")
}

// Escape makes a path fit for any part of a URI.
func Escape(path string) string {
	return strings.NewReplacer("%2F", "/", "+", "%20").Replace(url.QueryEscape(path))
}

// Listen makes a socket that only its owner can use, in place of a stale one.
// Closing the listener removes it.
func Listen(path string) (net.Listener, error) { return ListenAt(path, path) }

// ListenAt is Listen for a path that may be too long: it binds to address, which is
// a shorter path to the same place.
func ListenAt(path, address string) (net.Listener, error) {
	if err := removeStale(path, address); err != nil {
		return nil, err
	}
	// The file takes the mode that the socket had before bind, so it is never
	// open to others, not even for an instant.
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		var chmodErr error
		err := raw.Control(func(fd uintptr) { chmodErr = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(err, chmodErr)
	}}
	listener, err := config.Listen(context.Background(), "unix", address)
	if err != nil {
		return nil, fmt.Errorf("making the socket %s: %w; its directory must exist and be writable", path, errors.Unwrap(err))
	}
	unixListener := listener.(*net.UnixListener)
	unixListener.SetUnlinkOnClose(false)
	return &socket{unixListener, sync.OnceFunc(func() { os.Remove(path) })}, nil
}

func removeStale(path, address string) error {
	info, _ := os.Lstat(path)
	if info == nil {
		return nil
	}
	if info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s exists and is not a socket: move it away, or choose another path with --socket", path)
	}
	conn, err := net.Dial("unix", address)
	if errors.Is(err, unix.ECONNREFUSED) {
		return os.Remove(path)
	}
	if err == nil {
		conn.Close()
	}
	return fmt.Errorf("the socket %s is in use by another server: stop that, or choose another path with --socket", path)
}

type socket struct {
	*net.UnixListener
	unlink func()
}

func (s *socket) Close() error {
	s.unlink()
	return s.UnixListener.Close()
}
