package pooldir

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

	"dedupvol/internal/store/statefile"
)

// maxSocketPath is what fits in the kernel's socket address.
const maxSocketPath = len(unix.RawSockaddrUnix{}.Path) - 1

// CheckSocketPath refuses a path that NBD clients could not connect to.
func CheckSocketPath(path string) error {
	if len(path) > maxSocketPath {
		return fmt.Errorf("the socket path %s is too long (%d bytes; the limit is %d): choose a shorter one with --socket",
			path, len(path), maxSocketPath)
	}
	return nil
}

// SocketURI names an export on a Unix socket.
func SocketURI(socket, export string, tls bool) string {
	scheme := "nbd"
	if tls {
		scheme = "nbds"
	}
	return scheme + "+unix:///" + strings.ReplaceAll(EscapePath(export), "%40", "@") + "?socket=" + EscapePath(socket)
}

// EscapePath makes a path fit for any part of a URI.
func EscapePath(path string) string {
	return strings.NewReplacer("%2F", "/", "+", "%20").Replace(url.QueryEscape(path))
}

// Listen makes a socket that only its owner can use, in place of a stale one.
// Closing the listener removes it.
func Listen(path string) (net.Listener, error) { return listen(path, path) }

// ListenControl makes the control socket.
func (l *Lock) ListenControl() (listener net.Listener, err error) {
	err = l.withControlAddress(func(address string) error {
		listener, err = listen(l.file(controlName), address)
		return err
	})
	return listener, err
}

// DialControl connects to the pool's server.
func (d Dir) DialControl() (conn *net.UnixConn, err error) {
	dial := func(address string) error {
		conn, err = net.DialUnix("unix", nil, &net.UnixAddr{Name: address, Net: "unix"})
		return err
	}
	if os.Geteuid() == 0 {
		files, err := statefile.OpenDir(string(d))
		if err != nil {
			return nil, err
		}
		defer files.Close()
		if files.IsForeign() { // its owner could link the socket to that of another pool
			err := withSocket(files, controlName, dial)
			return conn, err
		}
	}
	err = d.withControlAddress(dial)
	return conn, err
}

// withSocket gives use a path that stays with one socket of a directory. It refuses
// a link of either kind.
func withSocket(files statefile.Dir, name string, use func(path string) error) error {
	f, err := files.OpenFile(name, unix.O_PATH|unix.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	var stat unix.Stat_t
	if unix.Fstat(int(f.Fd()), &stat) != nil || stat.Mode&unix.S_IFMT != unix.S_IFSOCK || stat.Nlink != 1 {
		return fmt.Errorf("%s is a link, or no socket", f.Name())
	}
	return use(fmt.Sprint("/proc/self/fd/", f.Fd()))
}

// CheckServerOf refuses a Unix connection to another user than the one who serves the
// pool. A server names its NBD socket itself, and could name someone else's.
func (d Dir) CheckServerOf(connection syscall.Conn) error {
	control, err := d.DialControl()
	if err != nil {
		return err
	}
	defer control.Close()
	server, serverErr := peerUser(control)
	peer, peerErr := peerUser(connection)
	if err := errors.Join(serverErr, peerErr); err != nil || peer == server {
		return err
	}
	return fmt.Errorf("it is user %d's, and the pool in %s is served by user %d", peer, d, server)
}

func peerUser(conn syscall.Conn) (uid uint32, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	var peer *unix.Ucred
	controlErr := raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	if err := errors.Join(controlErr, err); err != nil {
		return 0, err
	}
	return peer.Uid, nil
}

// withControlAddress gives use an address for the control socket that fits a
// socket address, however long the directory's path is.
func (d Dir) withControlAddress(use func(address string) error) error {
	if path := d.file(controlName); len(path) <= maxSocketPath {
		return use(path)
	}
	dir, err := os.Open(string(d))
	if err != nil {
		return err
	}
	defer dir.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), controlName))
}

func listen(path, address string) (net.Listener, error) {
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
