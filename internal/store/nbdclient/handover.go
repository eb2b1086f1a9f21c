package nbdclient

import (
	"context"
	"net"
	"os"
	"time"

	"dedupvol/internal/nbd"
)

// Negotiated is a connection that is ready for requests, to be handed to the
// kernel's driver.
type Negotiated struct {
	Socket    *os.File
	SizeBytes int64
	Flags     uint16 // the transmission flags, as the server sent them
}

// ReadOnly reports whether the export refuses changes.
func (n Negotiated) ReadOnly() bool { return nbd.ExportFlags(n.Flags)&nbd.ExportReadOnly != 0 }

// NegotiateUnix opens an export on a Unix socket, and sends no request.
func NegotiateUnix(ctx context.Context, path, name string) (Negotiated, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
	if err != nil {
		return Negotiated{}, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
	_, e, err := negotiate(conn, name, nil, false)
	if err != nil {
		return Negotiated{}, err
	}
	socket, err := conn.(*net.UnixConn).File()
	return Negotiated{socket, e.size, uint16(e.flags)}, err
}
