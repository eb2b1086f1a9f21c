package attach

import (
	"errors"
	"os"
	"time"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"

	"dedupvol/internal/store/nbdclient"
)

// driver is the kernel's nbd driver. A backend is a string that is stored with a device when it is
// connected. The kernel refuses to reconfigure the device unless it is given the same string.
type driver interface {
	// connect picks a device that nobody has open, and returns its number.
	connect(c nbdclient.Negotiated, blockBytes int64, maxPause time.Duration, backend string) (uint32, error)
	// reconnect replaces a dead socket. If the old one is alive, the kernel drops
	// the new one and still reports success.
	reconnect(index uint32, backend string, socket *os.File) error
	// resize waits for all requests under way, and holds up every other call meanwhile.
	// A request that outlasts the timeout then ends the connection. Afterwards the
	// device has the driver's usual request timer.
	resize(index uint32, backend string, sizeBytes int64, timeout time.Duration) error
	// disconnect fails all requests, those that are waiting too.
	disconnect(index uint32) error
}

// The numbers of linux/nbd-netlink.h.
const (
	commandConnect     = 1
	commandDisconnect  = 2
	commandReconfigure = 3

	attributeIndex           = 1
	attributeSizeBytes       = 2
	attributeBlockSizeBytes  = 3
	attributeTimeout         = 4
	attributeServerFlags     = 5
	attributeSockets         = 7
	attributeDeadConnTimeout = 8
	attributeBackend         = 10

	socketItem = 1
	socketFD   = 1
)

type netlinkDriver struct{}

// connect sets no request timeout. With one, the kernel would drop the connection
// over a request that is merely slow.
func (netlinkDriver) connect(c nbdclient.Negotiated, blockBytes int64, maxPause time.Duration, backend string) (uint32, error) {
	replies, err := askDriver(commandConnect, netlink.Request, func(e *netlink.AttributeEncoder) {
		e.Uint64(attributeSizeBytes, uint64(c.SizeBytes))
		e.Uint64(attributeBlockSizeBytes, uint64(blockBytes))
		e.Uint64(attributeServerFlags, uint64(c.Flags))
		e.Uint64(attributeDeadConnTimeout, uint64(maxPause/time.Second))
		e.String(attributeBackend, backend)
		encodeSocket(e, c.Socket)
	})
	if err != nil {
		return 0, err
	}
	for _, reply := range replies {
		d, err := netlink.NewAttributeDecoder(reply.Data)
		for err == nil && d.Next() {
			if d.Type() == attributeIndex {
				return d.Uint32(), d.Err()
			}
		}
	}
	return 0, errors.New("its reply names no device")
}

func (netlinkDriver) reconnect(index uint32, backend string, socket *os.File) error {
	return tellDriver(commandReconfigure, index, func(e *netlink.AttributeEncoder) {
		e.String(attributeBackend, backend)
		encodeSocket(e, socket)
	})
}

func (netlinkDriver) resize(index uint32, backend string, sizeBytes int64, timeout time.Duration) error {
	set := func(attribute uint16, value int64) error {
		return tellDriver(commandReconfigure, index, func(e *netlink.AttributeEncoder) {
			e.String(attributeBackend, backend)
			e.Uint64(attribute, uint64(value))
		})
	}
	if err := set(attributeTimeout, int64(timeout/time.Second)); err != nil {
		return err
	}
	return errors.Join(set(attributeSizeBytes, sizeBytes), set(attributeTimeout, 0))
}

func (netlinkDriver) disconnect(index uint32) error {
	return tellDriver(commandDisconnect, index, func(*netlink.AttributeEncoder) {})
}

func encodeSocket(e *netlink.AttributeEncoder, socket *os.File) {
	e.Nested(attributeSockets, func(list *netlink.AttributeEncoder) error {
		list.Nested(socketItem, func(item *netlink.AttributeEncoder) error {
			item.Uint32(socketFD, uint32(socket.Fd()))
			return nil
		})
		return nil
	})
}

// tellDriver sends a command about one device, which has no reply but its outcome.
func tellDriver(command uint8, index uint32, encode func(*netlink.AttributeEncoder)) error {
	_, err := askDriver(command, netlink.Request|netlink.Acknowledge, func(e *netlink.AttributeEncoder) {
		e.Uint32(attributeIndex, index)
		encode(e)
	})
	return err
}

func askDriver(command uint8, flags netlink.HeaderFlags, encode func(*netlink.AttributeEncoder)) ([]genetlink.Message, error) {
	encoder := netlink.NewAttributeEncoder()
	encode(encoder)
	data, err := encoder.Encode()
	if err != nil {
		return nil, err
	}
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	family, err := conn.GetFamily("nbd")
	if err != nil {
		return nil, err
	}
	return conn.Execute(genetlink.Message{Header: genetlink.Header{Command: command, Version: family.Version}, Data: data}, family.ID, flags)
}
