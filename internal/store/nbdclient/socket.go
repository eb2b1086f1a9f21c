package nbdclient

// By default the kernel goes on transmitting what was written to a TCP socket for
// minutes after it is closed, even once the process is gone. A write or trim that
// we had given up would then land on newer data. So our sockets abort instead.

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Connector opens the stream to a server. The network is "tcp" or "unix".
type Connector func(ctx context.Context, network, address string) (net.Conn, error)

// dialSocket is the usual Connector.
func (t target) dialSocket(ctx context.Context, network, address string) (net.Conn, error) {
	var dialer net.Dialer
	if network == "tcp" {
		dialer.Control = func(_, _ string, socket syscall.RawConn) (err error) {
			controlErr := socket.Control(func(fd uintptr) { err = makeAbortive(int(fd), t.timeout) })
			return errors.Join(controlErr, err)
		}
	}
	return dialer.DialContext(ctx, network, address)
}

// makeAbortive makes the kernel discard a socket's unsent data when the socket is
// closed, as by kill -9, and when that data has waited for the timeout, as it may
// while this process is stopped.
func makeAbortive(fd int, timeout time.Duration) error {
	err := errors.Join(
		unix.SetsockoptLinger(fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1, Linger: 0}),
		unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(min(max(timeout.Milliseconds(), 1), math.MaxInt32))),
	)
	if err != nil {
		return fmt.Errorf("make the socket abort when it is closed: %w", err)
	}
	return nil
}

// DropIfCutOff ends a TCP connection whose packets the server's host has not
// acknowledged for so long. A host that does acknowledge them keeps its connection,
// however slow its server is.
func (c *Client) DropIfCutOff(limit time.Duration) {
	tcp, isTCP := c.link.socket.(*net.TCPConn)
	if !isTCP || c.Waiting() < limit {
		return
	}
	var info *unix.TCPInfo
	if socket, err := tcp.SyscallConn(); err == nil {
		_ = socket.Control(func(fd uintptr) { info, _ = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO) })
	}
	// Probes counts unanswered probes of a full receive window. A healthy peer may owe one.
	if info != nil && (info.Retransmits > 0 || info.Probes > 1) && time.Duration(info.Last_ack_recv)*time.Millisecond >= limit {
		c.link.lose(fmt.Errorf("its host has acknowledged nothing for %v: %w", limit, syscall.ETIMEDOUT))
	}
}
