package pooldir

import (
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/store/statefile"
)

// ListenControl makes the control socket.
func (l *Lock) ListenControl() (listener net.Listener, err error) {
	err = l.withControlAddress(func(address string) error {
		listener, err = hostpath.ListenAt(l.file(controlName), address)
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
	server, serverErr := PeerOf(control)
	peer, peerErr := PeerOf(connection)
	if err := errors.Join(serverErr, peerErr); err != nil || peer.Uid == server.Uid {
		return err
	}
	return fmt.Errorf("it is user %d's, and the pool in %s is served by user %d", peer.Uid, d, server.Uid)
}

// PeerOf returns the process and the user at the other end of a Unix connection.
func PeerOf(conn syscall.Conn) (peer *unix.Ucred, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	controlErr := raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	return peer, errors.Join(controlErr, err)
}

// withControlAddress gives use an address for the control socket that fits a
// socket address, however long the directory's path is.
func (d Dir) withControlAddress(use func(address string) error) error {
	if path := d.file(controlName); hostpath.CheckSocket(path) == nil {
		return use(path)
	}
	dir, err := os.Open(string(d))
	if err != nil {
		return err
	}
	defer dir.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), controlName))
}
