package server

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os/user"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"dedupvol/internal/host/attach"
	"dedupvol/nbdserver"
)

// client is whoever is behind one or more connections. NBD has no names for
// clients, so it is an attached device, else a process on this host, else a host
// together with its certificate.
type client struct {
	Key   string // equal for the connections of one client, across restarts of the server too
	Label string
	PID   int
	Token string // of an attached device
	QEMU  bool
	// Resumes says that it is known to wait for a server that restarts.
	Resumes bool
}

func deviceClient(token string) client {
	return client{Key: "device " + token, Label: "a device of `dedupvol attach`", Token: token, Resumes: true}
}

// describe names the client for people. A device has no name yet when it first connects.
func (c client) describe() string {
	if c.Token == "" {
		return c.Label
	}
	return cmp.Or(attach.ThisHost("").DeviceOf(c.Token), c.Label)
}

// mayReturn reports false for a client that is known to have ended.
func (c client) mayReturn() bool {
	switch {
	case c.Token != "":
		return attach.ThisHost("").DeviceOf(c.Token) != ""
	case c.PID != 0:
		return !errors.Is(unix.Kill(c.PID, 0), unix.ESRCH) && processClient(c.PID, 0).Key == c.Key
	}
	return true
}

func identify(peer nbdserver.Peer, owners *socketOwners) client {
	if pid, uid, local := peer.Process(); local {
		return processClient(pid, uid)
	}
	local, remote := peer.Addrs()
	near, _ := local.(*net.TCPAddr)
	far, isTCP := remote.(*net.TCPAddr)
	if !isTCP {
		return client{Key: "unknown", Label: "an unknown client"}
	}
	if far.IP.IsLoopback() || far.IP.Equal(near.IP) {
		if o := owners.find(peer, far, near); o.pid != 0 {
			return processClient(o.pid, o.uid)
		}
	}
	label := "host " + far.IP.String()
	if certificate := peer.Certificate(); certificate != nil {
		label += fmt.Sprintf(" as %q", certificate.Subject)
	}
	return client{Key: label, Label: label}
}

func processClient(pid, uid int) client {
	owner := strconv.Itoa(uid)
	if account, err := user.LookupId(owner); err == nil {
		owner = account.Username
	}
	if pid == 0 {
		label := "a process of user " + owner + " in another PID namespace"
		return client{Key: label, Label: label}
	}
	c := client{Key: fmt.Sprint("process ", pid), Label: fmt.Sprintf("process %d of user %s", pid, owner), PID: pid}
	if process, err := procfs.NewProc(pid); err == nil {
		if stat, err := process.Stat(); err == nil {
			c.Key += fmt.Sprint(" from ", stat.Starttime) // process ids are used again
			c.Label = fmt.Sprintf("%s (%s)", strings.Trim(strconv.Quote(stat.Comm), `"`), c.Label)
			c.QEMU = strings.HasPrefix(stat.Comm, "qemu") || stat.Comm == "kvm"
		}
		words, _ := process.CmdLine()
		c.Resumes = c.QEMU && slices.ContainsFunc(words, func(word string) bool { return strings.Contains(word, "reconnect-delay") })
	}
	return c
}
