package device

// NBD has no locks, so an open export is announced on this host by an abstract
// socket that is named after it. That refuses a second opener at once, even while
// the first is stopped or the server takes only one client.
//
// Any user can bind any abstract name. So the lock counts only if root or our own
// user holds it. Otherwise we go on without it, and the owner's mark on the device
// keeps other pools out, as it does those of other hosts.

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"os"

	"golang.org/x/sys/unix"

	"dedupvol/internal/store/nbdclient"
)

func lockAddress(uri string) (*net.UnixAddr, error) {
	identity, err := nbdclient.Identity(uri)
	return &net.UnixAddr{Net: "unix", Name: fmt.Sprintf("@dedupvol-export-%x", sha256.Sum256([]byte(identity)))}, err
}

func lockExport(uri string) (unlock func() error, err error) {
	address, err := lockAddress(uri)
	if err != nil {
		return nil, err
	}
	var lock *net.UnixListener
	err = outwait(unix.EADDRINUSE, func() (err error) {
		lock, err = net.ListenUnix(address.Net, address)
		return err
	})
	switch {
	case err == nil:
		go hangUpOnCallers(lock)
		return lock.Close, nil
	case !errors.Is(err, unix.EADDRINUSE):
		return nil, fmt.Errorf("lock %s: %w", uri, err)
	case holderIsTrusted(address):
		return nil, inUse(uri, "it was given twice, or another dedupvol on this host has it open")
	default:
		return func() error { return nil }, nil
	}
}

// hangUpOnCallers keeps the lock's queue of connections from filling up.
func hangUpOnCallers(lock net.Listener) {
	for {
		caller, err := lock.Accept()
		if err != nil {
			return
		}
		_ = caller.Close() // it only wanted our credentials
	}
}

// holderIsTrusted asks the kernel who listens on an address. It never waits.
func holderIsTrusted(address *net.UnixAddr) bool {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	if unix.Connect(fd, &unix.SockaddrUnix{Name: address.Name}) != nil {
		return false
	}
	holder, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	return err == nil && (holder.Uid == 0 || int(holder.Uid) == os.Geteuid())
}
